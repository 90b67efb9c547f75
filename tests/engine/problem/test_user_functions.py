import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.engine.jaxtools.pytrees import as_pytree
from jadjust.errors import InputError

PAIRS = np.array([[0, 1], [1, 0]])


def test_a_start_that_is_too_short_is_refused():
    def parabola(p, t):
        return p[0] + p[1] * t + p[2] * t**2

    problem = ja.Problem(parabola, [1.0, 2.0, 5.0, 10.0], args=(np.arange(4.0),))
    with pytest.raises(InputError, match="out of bounds"):
        ja.solve(problem, np.zeros(2))
    assert not jax.config.values["jax_check_static_indices"]


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda p: p[2] - p[0], "out of bounds"), (lambda p: np.hypot(*p), "pure_callback")],
)
def test_a_faulty_group_function_is_named(function, message):
    with pytest.raises(InputError, match=f"group 0.*{message}"):
        ja.Problem([ja.Group(function, PAIRS)], [1.0, 2.0])


def test_a_group_function_may_return_a_list():
    problem = ja.Problem([ja.Group(lambda p: [p[0], p[1]], PAIRS)], [1.0, 2.0, 4.0, 3.0])
    assert_allclose(ja.solve(problem, np.zeros(2)).params, [2.0, 3.0])


def test_ragged_args_are_refused():
    with pytest.raises(InputError, match="equally long"):
        ja.Problem(lambda p, a: p, [1.0], args=([[1, 2], [3]],))


def test_a_linearizer_is_compiled_with_its_present_attributes():
    class Stepped(ja.Linearizer):
        def __init__(self, steps):
            self.steps = np.array(steps)

    traces = []

    @jax.jit
    def steps_of(linearizer):
        traces.append(1)
        return jnp.asarray(linearizer.steps)

    own = Stepped([1.0, 2.0])
    assert_allclose(steps_of(as_pytree(own)), [1.0, 2.0])
    assert_allclose(steps_of(as_pytree(Stepped([1.0, 2.0]))), [1.0, 2.0])
    assert len(traces) == 1
    own.steps = np.array([3.0, 4.0])
    assert_allclose(steps_of(as_pytree(own)), [3.0, 4.0])
