import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja


def scalar(x, kind, a):
    """One program for all the cases."""
    cases = [x**2 - a, jnp.arctan(x), x**3 - 2 * x + 2, jnp.cbrt(x + (kind != 3) * 1e30)]
    return jnp.select([kind == number for number in range(4)], cases)


def newton(start, kind=0, a=2.0, **options):
    return ja.root(scalar, start, args=(kind, a), history=True, **options)


def test_the_iterates_are_newtons():
    fit = newton(1.0)
    assert_allclose(fit.history.params[:4, 0], [1, 3 / 2, 17 / 12, 577 / 408], rtol=1e-15)
    assert_allclose(fit.params, np.sqrt(2), rtol=1e-15)
    assert (fit.converged, fit.dof, fit.params.shape) == (True, 0, ())
    assert abs(fit.residuals) < 1e-15


@pytest.mark.parametrize("linearizer", [ja.Autodiff(), ja.Secant()])
@given(exponent=st.integers(-20, 20), off=st.floats(0.1, 30))
def test_a_root_of_any_size(linearizer, exponent, off):
    size = 1.7 * 10.0**exponent
    fit = newton(off * size, a=size**2, linearizer=linearizer)
    assert_allclose(fit.params, size, rtol=1e-12)


def test_a_double_root_is_found_slowly():
    fit = newton(1.0, a=0.0)
    assert abs(fit.params) < 1e-9
    assert fit.iterations > 30


@pytest.mark.parametrize(
    ("start", "kind", "a", "status"),
    [
        (1.5, 1, 0.0, ja.Status.DIVERGED),
        (1.0, 3, 0.0, ja.Status.DIVERGED),
        (0.0, 2, 0.0, ja.Status.CYCLING),
        (0.05, 2, 0.0, ja.Status.CYCLING),
        (0.0, 0, 2.0, ja.Status.SINGULAR),
        (0.3, 0, -1.0, ja.Status.MAX_ITERATIONS),
    ],
)
def test_each_failure_is_named(start, kind, a, status):
    with pytest.warns(ja.NotConvergedWarning):
        assert newton(start, kind, a).status == status


def test_damping_ends_a_divergence_but_calls_no_minimum_a_root():
    assert abs(newton(10.0, 1, damping=True).params) < 1e-12
    for start, kind, a in [(0.3, 0, -1.0), (0.5, 2, 0.0)]:
        with pytest.warns(ja.NotConvergedWarning):
            assert not newton(start, kind, a, damping=True).converged


def crossing(p, radius):
    return [p["x"] ** 2 + p["y"] ** 2 - radius**2, 1e14 * (p["y"] - 2 * p["x"])]


def test_two_equations_under_jit_and_vmap():
    def solve(radius):
        return ja.root(crossing, {"x": 1.0, "y": 1.0}, args=(radius,), scale=[1, 1e14])

    radii = np.array([1.0, 5.0, 40.0])
    fits = jax.jit(jax.vmap(solve))(radii)
    assert fits.converged.all()
    assert_allclose([fits.params["x"], fits.params["y"]], np.outer([1, 2], radii) / np.sqrt(5))


def test_unequal_counts_are_refused():
    with pytest.raises(ja.InputError, match="1 equations in 2 unknowns"):
        ja.root(jnp.sum, [1.0, 2.0])
