"""What the estimators that keep one factor are given, and what they return."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jadjust.engine.equations.border import NormalFactor
from jadjust.engine.equations.least_squares import ObservationEquations
from jadjust.engine.iterate.iteration import Frozen
from jadjust.linalg.algebra import Stacks


class Reference(NamedTuple):
    """The point at which a factor was taken, for all members or for each."""

    frozen: Frozen[NormalFactor]
    params: Array
    local: ObservationEquations
    deviation: Array | None = None  # of the weighted residuals
    covariances: Stacks = ()  # for each group, among the columns of each block
    is_own: bool | None = None  # true only inside a program, where each member has its own


class PlainSolution(NamedTuple):
    params: Array  # the least-squares solutions
    solved: Array
    linearize: Callable[[Array], ObservationEquations]
    tolerance: Array  # in sigmas
    noise: Array  # in sigmas


class RobustSolution(NamedTuple):
    params: Array
    factors: Array
    reweightings: Array
    iterations: Array
    sound: Array
