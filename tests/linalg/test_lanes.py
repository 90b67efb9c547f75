from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from jadjust.linalg.algebra import Pattern
from jadjust.linalg.dense import Dense
from jadjust.linalg.lanes import Lanes
from jadjust.linalg.rows import Sums, inverse_root
from jadjust.linalg.schedule import NARROW, WIDE

SIZE, MEMBERS = 14, 3


def random_system(seed):
    """Blocks may repeat an unknown, and hold NaN in ignored columns."""
    rng = np.random.default_rng(seed)
    columns = tuple(rng.integers(0, SIZE + 1, shape) for shape in [(12, 3), (2, 5)])
    stacks = [rng.normal(size=(len(c), d, c.shape[1], MEMBERS)) for d, c in enumerate(columns, 1)]
    shift = rng.uniform(0.1, 1, (SIZE, MEMBERS))
    normal = np.stack([np.diag(column) for column in shift.T])
    for table, stack in zip(columns, stacks, strict=True):
        for row, block in zip(table, stack, strict=True):
            design = np.einsum("dkz,ku->zdu", block, np.eye(SIZE + 1)[row, :SIZE])
            normal += design.mT @ design
            block[:, row == SIZE] = np.nan
    return Pattern(SIZE, columns), tuple(stacks), shift, normal


@jax.jit
def everything(algebra, stacks, shift, right):
    factor, ratio = algebra.factor(stacks, shift)
    return ratio, algebra.solve(factor, right), *algebra.inverse(factor)


@pytest.mark.parametrize(
    "analyse",
    [Dense.analyse, *(partial(Lanes.analyse, heights=(1, 2), shape=s) for s in (NARROW, WIDE))],
)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_solves_and_inverts_like_numpy(analyse, seed):
    pattern, stacks, shift, normal = random_system(seed)
    right = np.random.default_rng(seed).normal(size=(SIZE, 2, MEMBERS))
    ratio, solution, blocks, diagonal = everything(analyse(pattern), stacks, shift, right)
    inverse = np.moveaxis(np.linalg.inv(normal), 0, -1)
    assert np.all((np.asarray(ratio) > 1e-3) & (np.asarray(ratio) <= 1))
    assert_allclose(solution, np.einsum("ijz,jrz->irz", inverse, right), atol=1e-12)
    assert_allclose(diagonal, np.einsum("iiz->iz", inverse), atol=1e-12)
    padded = np.pad(inverse, ((0, 1), (0, 1), (0, 0)))
    for columns, block in zip(pattern.columns, blocks, strict=True):
        assert_allclose(block, padded[columns[:, :, None], columns[:, None]], atol=1e-12)


def test_one_factor_of_a_grid_serves_many_right_sides():
    cells = np.arange(900).reshape(30, 30)
    ends = (cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])
    columns = np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in ends])
    rng = np.random.default_rng(0)
    stack, right = rng.normal(size=(len(columns), 1, 2, 1)), rng.normal(size=(900, 5, 1))
    design = np.zeros((len(columns), 900))
    np.put_along_axis(design, columns, stack[:, 0, :, 0], 1)
    inverse = np.linalg.inv(design.T @ design + np.eye(900))
    algebra = Lanes.analyse(Pattern(900, (columns,)), (1,))
    _, solution, _, diagonal = everything(algebra, (stack,), np.ones((900, 1)), right)
    assert_allclose(solution[..., 0], inverse @ right[..., 0], atol=1e-12)
    assert_allclose(diagonal[:, 0], np.diag(inverse), atol=1e-12)


@given(size=st.integers(1, 4), seed=st.integers(0, 10**6))
def test_the_written_out_inverse_of_a_cholesky_factor(size, seed):
    roots = np.random.default_rng(seed).normal(size=(3, 2, size, size + 3))
    matrices = roots @ roots.mT
    found = inverse_root(jax.numpy.asarray(np.moveaxis(matrices, 0, -1)))
    assert_allclose(
        np.moveaxis(found, -1, 0), np.linalg.inv(np.linalg.cholesky(matrices)), 1e-9, 1e-12
    )


def test_a_large_dense_block_is_left_to_the_library():
    assert Lanes.analyse(Pattern(300, (np.arange(300)[None],)), (500,)) is None


@pytest.mark.parametrize("members", [1, 4])
def test_sums_with_one_crowded_destination(members):
    rng = np.random.default_rng(0)
    destinations = np.concatenate([rng.integers(0, 31, 90), np.full(200, 7)])
    terms = rng.normal(size=(290, members))
    expected = np.zeros((31, members))
    np.add.at(expected, destinations, terms)
    sums = Sums.analyse(destinations, 30)
    assert sums.rest.size
    assert_allclose(jax.jit(lambda s, t: s.of(t, 30))(sums, terms), expected[:30], atol=1e-12)
