"""A design's criterion and constraints as one differentiable function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.equations.system import linearized
from jadjust.engine.problem.linearizers import Autodiff
from jadjust.studies.design.space import Regions, Units

# An observation that is left out keeps this share of its weight, so that the factor stays regular.
_TRACE_OF_WEIGHT = 1e-8

# JAX arrays inside the compiled function, and NumPy arrays in the search.
Numbers = Any


class Scene(NamedTuple):
    """All that stays the same while one optimisation runs."""

    model: Model
    algebra: Any
    values: Numbers  # of every slot
    unknown: Numbers  # the slots of the parameters
    known: Numbers  # the slots of the problem's argument
    sigma: Numbers
    units: Units
    regions: Regions
    sights: Numbers
    targets: Numbers  # (t, 3) parameters, or -1
    chosen: Numbers  # the same as a list, without the -1
    held: Numbers  # what the datum leaves without variance among them
    guarded: Numbers  # the rows to which the floor on redundancy applies
    floor: float
    least: float  # repetitions
    most: float
    spare: float  # the budget beyond the least repetitions
    min_sight: float


class Choice(NamedTuple):
    """Unbounded variables: any values give a plan within the budget and the regions."""

    shares: Numbers  # the spare budget is split as their squares
    turns: Numbers  # (s, 2): a point lies at their sine across its region
    whole: Numbers  # repetitions that are added, or that stand alone while `relaxed` is false


class Pressure(NamedTuple):
    """The multipliers of the augmented Lagrangian."""

    limits: Numbers
    stiffness: float
    points: Numbers  # logarithms of the targets' multipliers, for the worst point
    sharpness: float
    relaxed: bool


class Reading(NamedTuple):
    figure: Numbers  # the logarithm of the criterion
    excess: Numbers  # of every constraint; positive where it is broken
    points: Numbers  # the logarithm of each target's point error
    repetitions: Numbers
    values: Numbers


def _repetitions(scene: Scene, choice: Choice, relaxed: Any) -> Array:
    squares = choice.shares**2
    shared = scene.least + scene.spare * squares / (scene.units.costs @ squares)
    return jnp.where(relaxed, shared, 0.0) + choice.whole


def _places(regions: Regions, turns: Array) -> Array:
    length = jnp.sqrt((turns**2).sum(1, keepdims=True) + 1e-30)
    across = jnp.where(regions.round, turns * jnp.sin(length) / length, jnp.sin(turns))
    return regions.centre + regions.reach * across


def _lagrangian(
    choice: Choice, scene: Scene, pressure: Pressure, criterion: str
) -> tuple[Array, Reading]:
    repetitions = _repetitions(scene, choice, pressure.relaxed)
    values = scene.values.at[scene.regions.slots].set(_places(scene.regions, choice.turns))
    counts = jnp.append(repetitions, 1.0)[scene.units.of_row]
    sigma = (scene.sigma * lax.rsqrt(counts + _TRACE_OF_WEIGHT))[:, None]
    params = values[scene.unknown, None]
    inputs = Inputs(params, jnp.zeros_like(sigma), sigma, (values[scene.known, None],))
    system = LeastSquares.of(scene.model, inputs, scene.algebra, Autodiff())
    local = linearized(system, params)
    factor = system.factor(local, system.diagonal(local))

    if criterion == "D":
        picks = jax.nn.one_hot(scene.chosen, len(params)).T[..., None]
        figure = smooth = _mean_axis(system.covariance_times(factor, picks)[scene.chosen], scene)
        points = jnp.zeros(len(scene.targets))
    else:
        variances = system.covariance_blocks(factor)[1][:, 0]
        squares = jnp.where(scene.targets >= 0, variances[scene.targets], 0.0).sum(1)
        points = jnp.log(squares + 1e-12 * squares.mean()) / 2
        figure = smooth = jnp.log(squares.mean()) / 2
    if criterion == "worst":
        figure = points.max()
        smooth = jax.nn.logsumexp(pressure.sharpness * points + pressure.points)
        smooth /= pressure.sharpness

    lines = jnp.diff(values[scene.sights], axis=1)[:, 0]
    parts = [repetitions / scene.most - 1, (1 - (lines**2).sum(1) / scene.min_sight**2) / 2]
    if len(scene.guarded):
        parts.append(scene.floor - system.spread(factor, local).redundancy[scene.guarded, 0])
    excess = jnp.concatenate(parts)
    pushed = jnp.maximum(pressure.limits + pressure.stiffness * excess, 0.0)
    total = smooth + (pushed**2 - pressure.limits**2).sum() / (2 * pressure.stiffness)
    total = jnp.where(factor.singular[0], jnp.inf, total)
    return total, Reading(figure, excess, points, repetitions, values)


def _mean_axis(covariance: Array, scene: Scene) -> Array:
    """The logarithm of the geometric mean of the semi-axes that the datum leaves."""
    matrix, held = covariance[..., 0], scene.held
    scale = lax.stop_gradient(jnp.diagonal(matrix).mean())
    lower = jnp.linalg.cholesky(matrix / scale + held @ held.T)
    return jnp.log(jnp.diagonal(lower)).sum() / (len(held) - held.shape[1]) + jnp.log(scale) / 2


@partial(jax.jit, static_argnames="criterion")
def evaluate(choice: Choice, scene: Scene, pressure: Pressure, criterion: str) -> Any:
    """((Lagrangian, Reading), gradient)"""
    return jax.value_and_grad(_lagrangian, has_aux=True)(choice, scene, pressure, criterion)
