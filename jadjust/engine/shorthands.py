"""Conditions and square systems, each posed and solved in one call."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jadjust.arrays import (
    PyTree,
    UserFunction,
    array_module,
)
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.closures import result_of
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.covariance import Covariance
from jadjust.engine.problem.definition import Problem, checked_args
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.engine.problem.stop import Stop
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.solve import solve
from jadjust.errors import InputError

# Newton's iteration doubles its digits, so a correction this small leaves only rounding error.
_ROOT_TOLERANCE = 1e-10
# Enough for a double root, at which each step only halves the error.
_MOST_NEWTON_STEPS = 200


def solve_conditions(
    condition: UserFunction,
    observed: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    start: PyTree = None,
    covariance: Covariance | None = None,
    args: Sequence[PyTree] = (),
    constraints: UserFunction | None = None,
    pointwise: bool = False,
    constants: Sequence[PyTree] = (),
    linearizer: Linearizer | None = None,
    robust: Robust | None = None,
    stop: Stop | None = None,
    damping: bool = True,
    history: bool = False,
) -> Fit:
    """Adjust observations so that they meet conditions. Short for `solve(Conditions(...), start)`.

    Args:
        condition: A pure JAX function `condition(adjusted, params, *args)` whose values must be 0.
            Where there are no parameters it may be `condition(adjusted, *args)`.
        observed: The observations.
        sigma: One number, or an array that broadcasts to `observed`. By default it is 1.
        start: The first parameters. Without it there are only observations.
        covariance: As for `Conditions`.
        args: As for `Conditions`.
        constraints: As for `Conditions`.
        pointwise: As for `Conditions`.
        constants: As for `Conditions`.
        linearizer: As for `solve`.
        robust: As for `solve`.
        stop: As for `solve`.
        damping: As for `solve`.
        history: As for `solve`.

    Returns:
        The solution. The adjusted observations are `observed + fit.residuals`.

    Example:
        >>> import jadjust as ja
        >>> fit = ja.solve_conditions(lambda rises: rises.sum(), [1.0, 2.0, -3.3], sigma=0.1)
        >>> print(fit.residuals.round(6), int(fit.dof))
        [0.1 0.1 0.1] 1
    """
    problem = Conditions(
        condition,
        observed,
        sigma,
        covariance=covariance,
        args=args,
        constraints=constraints,
        pointwise=pointwise,
        constants=constants,
    )
    return solve(
        problem,
        start,
        linearizer=linearizer,
        robust=robust,
        stop=stop,
        damping=damping,
        history=history,
    )


def root(
    equations: UserFunction,
    start: PyTree,
    *,
    args: Sequence[PyTree] = (),
    scale: ArrayLike | None = None,
    linearizer: Linearizer | None = None,
    stop: Stop | None = None,
    damping: bool = False,
    history: bool = False,
) -> Fit:
    """Solve n equations in n unknowns by Newton's iteration.

    Args:
        equations: A pure JAX function `equations(params, *args)` whose values must be 0.
        start: The first parameters: an array, or any pytree of arrays.
        args: Known values.
        scale: The typical size of each equation, for where they differ by orders of magnitude.
        linearizer: As for `solve`.
        stop: By default the iteration ends when every correction is below 1e-10 (of the start, if
            that is smaller than 1) or is lost in rounding, and gives up after 200 steps.
        damping: Whether a step that raises the sum of squares is shortened. Otherwise steps are
            taken as they come, and the status reports divergence or a cycle.
        history: As for `solve`.

    Returns:
        A `Fit`, whose `residuals` are the last values of the equations.

    Raises:
        InputError: If there are not as many equations as unknowns.

    Example:
        >>> import jadjust as ja
        >>> round(float(ja.root(lambda x: x**2 - 2, 1.0).params), 12)
        1.414213562373
    """
    if not callable(equations):
        raise InputError(f"the equations must be a function, not {type(equations).__name__}")
    start, args = as_params(start), checked_args(args)
    layout = ParameterLayout.of(start)
    shape = result_of(equations, "the function of the equations", start, *args)[0]
    if math.prod(shape) != layout.size:
        raise InputError(
            f"there are {math.prod(shape)} equations in {layout.size} unknowns; ja.root needs as "
            "many of each, and ja.solve takes more equations"
        )
    if stop is None:
        size = array_module(start).abs(layout.flatten(start)).max()
        unit = array_module(start).where((size > 0) & (size < 1), size, 1.0)
        stop = Stop("absolute", _ROOT_TOLERANCE * unit, _MOST_NEWTON_STEPS)
    problem = Problem(equations, np.zeros(shape), scale, args=args)
    return solve(problem, start, linearizer=linearizer, stop=stop, damping=damping, history=history)
