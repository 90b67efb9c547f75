import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from jadjust.linalg.algebra import Pattern
from jadjust.linalg.sparse import Sparse, fronts


def plane(pairs):
    return (2 * np.asarray(pairs)[:, :, None] + np.arange(2)).reshape(-1, 4)


def grid(g):
    index = np.arange(g * g).reshape(g, g)
    ends = [
        (index[1:], index[:-1]),
        (index[:, 1:], index[:, :-1]),
        (index[1:, 1:], index[:-1, :-1]),
        (index[1:, :-1], index[:-1, 1:]),
    ]
    pairs = np.vstack([np.stack([a.ravel(), b.ravel()], axis=1) for a, b in ends])
    return Pattern(2 * g * g, (plane(pairs),))


def star(targets):
    sights = plane([(0, 1 + target) for target in range(targets)])
    return Pattern(2 * targets + 3, (sights, np.c_[sights, np.full(targets, 2 * targets + 2)]))


def corridor(points):
    pairs = [(point, point + step) for point in range(points - 3) for step in (1, 2, 3)]
    return Pattern(2 * points, (plane(pairs),))


def tangle(seed, size):
    """Random blocks with ignored and repeated columns, loose parts and unobserved unknowns."""
    random = np.random.default_rng(seed)
    columns = [random.integers(size + 1, size=s) for s in [(size // 2, 3), (2, 9), (0, 2)]]
    columns[0][::3, 0] = size
    columns[0][1::5, 1] = columns[0][1::5, 2]
    columns[0][:1] = size
    return Pattern(size, tuple(columns))


def numbers(pattern, members=1, seed=0):
    random = np.random.default_rng(seed)
    stacks = []
    for columns, rows in zip(pattern.columns, (2, 6, 1), strict=False):
        stack = random.normal(size=(len(columns), rows, columns.shape[1], members))
        stacks.append(np.where(columns[:, None, :, None] == pattern.size, np.nan, stack))
    shift = random.uniform(0.1, 1, (pattern.size, members))
    return tuple(stacks), shift, random.normal(size=(pattern.size, 2, members))


def dense(pattern, stacks, shift, right):
    """What `everything` should return, from the dense normal matrix in NumPy."""
    solutions, inverses = [], []
    for member in range(shift.shape[-1]):
        normal = np.diag(np.append(shift[:, member], 0))
        for columns, stack in zip(pattern.columns, stacks, strict=True):
            for at, block in zip(columns, stack[..., member], strict=True):
                np.add.at(normal, np.ix_(at, at), block.T @ block)
        solutions.append(np.linalg.solve(normal[:-1, :-1], right[..., member]))
        inverses.append(np.pad(np.linalg.inv(normal[:-1, :-1]), (0, 1)))
    inverse = np.stack(inverses, axis=-1)
    blocks = tuple(inverse[at[:, :, None], at[:, None, :]] for at in pattern.columns)
    return np.stack(solutions, axis=-1), blocks, np.diagonal(inverse).T[:-1]


def everything(sparse, stacks, shift, right):
    factor, _ = sparse.factor(stacks, shift)
    return sparse.solve(factor, right), *sparse.inverse(factor)


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12, strict=True)


def check(pattern, **options):
    values = numbers(pattern, **options)
    assert_same(everything(Sparse.analyse(pattern), *values), dense(pattern, *values))


@pytest.mark.parametrize(
    "pattern",
    [star(150), corridor(150), Pattern(1, (np.zeros((1, 1), int),))],
    ids=["star", "corridor", "one unknown"],
)
def test_agrees_with_dense_numpy(pattern):
    check(pattern)


def test_fronts_of_several_shapes(monkeypatch):
    monkeypatch.setattr(fronts, "_GROUP_SECONDS", 2e-5)
    assert len(Sparse.analyse(grid(18)).groups) >= 3
    check(grid(18))


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(30, 300))
def test_any_pattern_agrees_with_dense_numpy(seed, size):
    check(tangle(seed, size), seed=seed)


def test_members_of_a_batch_are_independent():
    pattern = tangle(1, 80)
    sparse, (stacks, shift, right) = Sparse.analyse(pattern), numbers(pattern, members=3)
    expected = dense(pattern, stacks, shift, right)
    stacks[1][..., 2] = np.nan
    assert (sparse.factor(stacks, shift)[1] > 0).tolist() == [True, True, False]
    found = everything(sparse, stacks, shift, right)
    assert_same(*jax.tree.map(lambda leaf: leaf[..., :2], (found, expected)))


def test_under_jit_and_vmap_with_the_tables_as_arguments():
    pattern = tangle(1, 80)
    sparse, values = Sparse.analyse(pattern), numbers(pattern, members=2)
    assert {leaf.dtype for leaf in jax.tree.leaves(sparse)} == {np.dtype("int32")}
    mapped = jax.jit(jax.vmap(everything, in_axes=(None, -1, -1, -1), out_axes=-1))
    found = mapped(sparse, *jax.tree.map(lambda leaf: leaf[..., None, :], values))
    assert_same(jax.tree.map(lambda leaf: leaf[..., 0, :], found), dense(pattern, *values))


def test_derivatives_in_both_modes_match_differences():
    pattern = tangle(1, 80)
    sparse, values, direction = Sparse.analyse(pattern), numbers(pattern), numbers(pattern, seed=1)

    def moved(step):
        return jax.tree.map(lambda a, b: a + step * np.nan_to_num(b), values, direction)

    def score(results):
        return sum((leaf**2).sum() for leaf in jax.tree.leaves(results))

    def function(step):
        return score(everything(sparse, *moved(step)))

    slope = (score(dense(pattern, *moved(1e-6))) - score(dense(pattern, *moved(-1e-6)))) / 2e-6
    assert jax.jit(jax.jacfwd(function))(0.0) == pytest.approx(slope, rel=1e-7)
    assert jax.jit(jax.grad(function))(0.0) == pytest.approx(slope, rel=1e-7)


def test_the_pivot_ratio_shows_a_singular_matrix():
    size = 100
    pattern = Pattern(size, (np.c_[np.arange(size - 1), np.arange(1, size)],))
    sparse = Sparse.analyse(pattern)
    levelling = np.tile([-1.0, 1.0], (size - 1, 1))[:, None, :, None]

    def ratio(stack, shift):
        return float(sparse.factor((stack,), shift[:, None])[1][0])

    assert ratio(0 * levelling, np.geomspace(1e-9, 1e9, size)) == pytest.approx(1)
    assert ratio(levelling, np.eye(size)[0]) >= 1 / (2 * size)
    assert not ratio(levelling, np.zeros(size)) > 1e-14
    assert not ratio(0 * levelling, 1 - np.eye(size)[7]) > 0
    # One correlated pair, in any order: the ratio is 1 - ρ², with ρ = 1/2.
    pair = levelling * (np.arange(size - 1) == 40)[:, None, None, None]
    assert ratio(pair, np.ones(size)) == pytest.approx(0.75)


def test_a_long_levelling_line_has_the_variances_of_a_random_walk():
    size = 5000
    sparse = Sparse.analyse(Pattern(size, (np.c_[np.arange(size), np.roll(np.arange(size), 1)],)))
    stack = np.tile([1.0, -1.0], (size, 1))[:, None, :, None]
    stack[0, 0, 1] = 0
    factor, _ = sparse.factor((stack,), jnp.zeros((size, 1)))
    np.testing.assert_allclose(sparse.inverse(factor)[1][:, 0], 1 + np.arange(size), rtol=1e-8)


@pytest.mark.parametrize(
    ("pattern", "per_unknown"),
    [(star(2000), 30), (corridor(2000), 40), (grid(60), 200)],
    ids=["star", "corridor", "grid"],
)
def test_storage_follows_the_fill_however_the_unknowns_are_numbered(pattern, per_unknown):
    shuffle = np.random.default_rng(0).permutation(pattern.size)
    shuffled = Pattern(pattern.size, tuple(shuffle[columns] for columns in pattern.columns))
    assert Sparse.analyse(shuffled).stored < per_unknown * pattern.size


def test_columns_outside_the_pattern_are_refused():
    with pytest.raises(ValueError, match="between 0 and 2"):
        Sparse.analyse(Pattern(2, (np.array([[0, -1]]),)))
