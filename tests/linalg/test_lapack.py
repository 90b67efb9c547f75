import jax
import numpy as np
from numpy.testing import assert_allclose

from jadjust.linalg import lapack


def test_a_stack_too_large_for_one_call_gives_the_same_factors():
    tall = np.random.default_rng(0).normal(size=(3, 7, 40, 20))
    normal = tall.mT @ tall

    def factors(tall, normal):
        lower = lapack.cholesky(normal)
        return lower, lapack.solve_lower(lower, normal), lapack.qr(tall)

    assert str(jax.make_jaxpr(factors)(tall, normal)).count("scan[") == 3
    lower, solved, (basis, upper) = jax.jit(factors)(tall, normal)
    assert_allclose(lower, np.linalg.cholesky(normal), atol=1e-12)
    assert_allclose(solved, lower.mT, atol=1e-12)
    assert_allclose(basis @ upper, tall, atol=1e-12)
