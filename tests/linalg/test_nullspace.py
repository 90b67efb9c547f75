import numpy as np
import pytest
from hypothesis import given, strategies as st

from jadjust.linalg.nullspace import null_space


def design(points, distances=(), directions=(), fixed=()):
    """Entries of a plane network: x and y of each free point, then an orientation a station."""
    distances = np.reshape(distances, (-1, 2)).astype(int)
    directions = np.reshape(directions, (-1, 2)).astype(int)
    pairs = np.vstack([distances, directions])
    delta = points[pairs[:, 1]] - points[pairs[:, 0]]
    length = np.hypot(*delta.T)[:, None]
    slope = delta / length
    slope[len(distances) :] = (delta[:, ::-1] * [-1, 1] / length**2)[len(distances) :]
    free = np.ones(len(points), bool)
    free[list(fixed)] = False
    columns = (2 * (np.cumsum(free) - 1)[pairs][:, :, None] + np.arange(2)).reshape(-1, 4)
    keep = np.repeat(free[pairs], 2, axis=1)
    stations, station = np.unique(directions[:, 0], return_inverse=True)
    return (
        np.r_[np.nonzero(keep)[0], len(distances) + np.arange(len(directions))],
        np.r_[columns[keep], 2 * free.sum() + station],
        np.r_[np.hstack([-slope, slope])[keep], -np.ones(len(directions))],
        (len(pairs), 2 * free.sum() + len(stations)),
    )


def grid(g):
    index = np.arange(g * g).reshape(g, g)
    points = 200.0 * np.stack(np.divmod(index.ravel(), g), axis=1) + [5e6, 6e5]
    points += np.random.default_rng(g).uniform(-40, 40, points.shape)
    ends = [
        (index[1:], index[:-1]),
        (index[:, 1:], index[:, :-1]),
        (index[1:, 1:], index[:-1, :-1]),
        (index[1:, :-1], index[:-1, 1:]),
    ]
    return points, np.vstack([np.stack([a.ravel(), b.ravel()], axis=1) for a, b in ends])


def traverse(count, leg):
    points = leg * (np.arange(count)[:, None] * np.array([[0.6, 0.8]]))
    points += np.random.default_rng(count).uniform(-0.1, 0.1, points.shape) * leg
    legs = np.stack([np.arange(count - 1), np.arange(1, count)], axis=1)
    return points, legs, np.vstack([legs, legs[:, ::-1]])


def moving(basis):
    return np.flatnonzero(basis.any(axis=1)).tolist()


@pytest.mark.parametrize("g", [4, 20])
def test_a_free_network_has_two_shifts_and_a_rotation(g):
    points, pairs = grid(g)
    basis = null_space(*design(points, pairs))
    x, y = (points - points.mean(axis=0)).T
    motions = np.array([[x * 0 + 1, x * 0], [x * 0, x * 0 + 1], [-y, x]]).T.reshape(-1, 3)
    motions /= np.linalg.norm(motions, axis=0)
    np.testing.assert_allclose(basis @ basis.T, motions @ motions.T, atol=1e-12)


@pytest.mark.parametrize("g", [4, 20])
def test_directions_alone_leave_the_scale_open_too(g):
    points, pairs = grid(g)
    both = np.vstack([pairs, pairs[:, ::-1]])
    assert null_space(*design(points, directions=both)).shape[1] == 4
    assert null_space(*design(points, directions=both, fixed=[0, 1])).shape[1] == 0


@pytest.mark.parametrize("g", [4, 20])
def test_only_a_hinged_triangle_and_an_unobserved_point_move(g):
    points, pairs = grid(g)
    last = g * g - 1
    points = np.vstack([points, points[last] + np.array([[90, 20], [30, 150], [400, 400]])])
    pairs = np.vstack([pairs, last + np.array([[0, 1], [0, 2], [1, 2]])])
    basis = null_space(*design(points, pairs, fixed=[0, 1]))
    assert basis.shape[1] == 3
    assert moving(basis) == list(range(len(basis) - 6, len(basis)))


def test_many_loose_points_in_a_large_network():
    points, pairs = grid(20)
    points = np.vstack([points, points[:50] + np.array([[30, 40]])])
    pairs = np.vstack([pairs, np.stack([np.arange(50), 400 + np.arange(50)], axis=1)])
    basis = null_space(*design(points, pairs, fixed=[0, 1]))
    assert basis.shape[1] == 50
    assert moving(basis) == list(range(796, 896))


@pytest.mark.parametrize(("count", "leg"), [(90, 30_000.0), (5000, 2.0), (5000, 1000.0)])
def test_a_long_open_traverse_is_weak_but_determined(count, leg):
    points, legs, sights = traverse(count, leg)
    assert null_space(*design(points, legs, sights, fixed=[0, 1])).shape[1] == 0
    assert null_space(*design(points, legs, sights)).shape[1] == 3
    # Without its distance, the last point slides along its sight.
    basis = null_space(*design(points, legs[:-1], sights, fixed=[0, 1]))
    assert basis.shape[1] == 1
    assert moving(basis) == [2 * count - 6, 2 * count - 5]


@pytest.mark.parametrize("bearing", [0, np.pi / 2, 0.7])
def test_a_point_between_two_distances_in_line_is_undetermined(bearing):
    along = np.array([np.cos(bearing), np.sin(bearing)])
    points = np.outer([0, 250, 100], along)
    basis = null_space(*design(points, [[0, 2], [1, 2]], fixed=[0, 1]))
    np.testing.assert_allclose(np.abs(basis), np.abs(along[::-1, None]), atol=1e-12)


@pytest.mark.parametrize("g", [4, 20])
def test_entries_from_differences_need_their_accuracy(g):
    rows, columns, values, shape = design(*grid(g))
    values += np.random.default_rng(0).normal(0, 1e-7, len(values))
    assert null_space(rows, columns, values, shape).shape[1] < 3
    assert null_space(rows, columns, values, shape, accuracy=1e-7).shape[1] == 3


def test_a_traverse_of_1000_legs_is_determined_even_by_differences():
    assert null_space(*design(*traverse(1000, 200.0), fixed=[0, 1]), accuracy=1e-7).shape[1] == 0


def test_repeated_entries_add_up():
    basis = null_space([0, 0, 0, 1], [0, 0, 0, 1], [0.1, 0.2, -0.3, 1.0], (2, 2))
    np.testing.assert_array_equal(basis, [[1], [0]])


def test_empty_matrices():
    np.testing.assert_array_equal(null_space([], [], [], (0, 2)), np.eye(2))
    assert null_space([], [], [], (3, 0)).shape == (0, 0)


@pytest.mark.parametrize(
    ("entries", "message"),
    [(([1], [0], [np.nan]), "row 1"), (([0], [2], [1]), "outside"), (([0], [], [1]), "length")],
)
def test_bad_entries_are_refused(entries, message):
    with pytest.raises(ValueError, match=message):
        null_space(*entries, (2, 2))


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 12), st.integers(1, 12))
def test_rank_does_not_depend_on_weights_and_units(seed, n, u, rank):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(n, rank)) @ random.normal(size=(rank, u))
    scaled = matrix * 10 ** random.uniform(-9, 9, (n, 1)) * 10 ** random.uniform(-3, 3, (1, u))
    basis = null_space(*np.indices((n, u)), scaled, (n, u))
    assert basis.shape == (u, u - min(n, u, rank))
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
    np.testing.assert_allclose(scaled @ basis, 0, atol=1e-9)
