import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from jadjust.linalg.algebra import Pattern
from jadjust.linalg.dense import Dense
from jadjust.linalg.lanes import Lanes
from jadjust.linalg.rows import Sums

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


@pytest.mark.parametrize("analyse", [Dense.analyse, lambda p: Lanes.analyse(p, (1, 2))])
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
