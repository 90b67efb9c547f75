"""The compiled programs of sequential adjustment: a scan over the observations, and a time step."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.equations.system import linearized
from jadjust.engine.jaxtools.pytrees import members_last
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.linalg.algebra import NO_ALGEBRA
from jadjust.linalg.updates import FORMS, Method, pack, upper_root

# Like Gauss-Newton, the passes converge in a handful or not at all.
_MOST_PASSES = 50
# After this many passes a rejection stands, so that a borderline case cannot flip for ever.
_OPEN_GATE_PASSES = 20
# A model is linear if a pass changes its design matrix by no more than rounding, relative to each
# column, and the misfits are what the old matrix predicted, to this many sigmas.
_SAME_DESIGN, _SAME_MISFIT = 1e-10, 1e-4
# A step of this many sigmas changes no digit that matters.
_NEGLIGIBLE_STEP = 1e-6
# A step below this many sigmas that does not halve the one before is made of rounding.
_ROUNDING_STEP = 0.02
# An innovation's variance is at least its observation's. Rounding may take it down to this share.
_LEAST_VARIANCE_RATIO = 1 - 1e-3
# The plain form subtracts numbers that agree to this ratio, which leaves two digits at best.
_TOTAL_CANCELLATION = 1e14
# Below this, only the prior stands behind an observation that is to be taken out.
_LEAST_REDUNDANCY = 1e-5
# Up to this many unknowns an observation, factoring Q costs no more than the scan did.
_UNKNOWNS_FOR_FULL_CHECK = 8

Arrays = tuple[Array, ...]


class Scanned(NamedTuple):
    """`innovations`, `standardized` and `used` have an entry for each observation."""

    params: Array
    packed: Array
    chi_square: Array
    innovations: Array
    standardized: Array
    used: Array
    definite: Array
    converged: Array


class _Rows(NamedTuple):
    """The observation equations at the point `at`, divided by their sigmas, in the user's order."""

    at: Array
    design: Array
    misfit: Array


class _Pass(NamedTuple):
    """One scan of all observations, and their equations at its result."""

    number: int | Array
    scanned: Scanned
    rows: _Rows
    step: Array  # from the point of linearization to the result, in sigmas


@partial(jax.jit, static_argnames="method")
def add_observations(
    model: Model,
    linearizer: Linearizer,
    inputs: Inputs,
    packed: Array,
    gate: Array,
    method: Method,
) -> Scanned:
    """Scan the observations, and again from the same prior until their linearization holds.

    The prior is the start of `inputs`, with the factor `packed`.
    """
    params, present = inputs.start[0], ~jnp.isnan(inputs.observed[0])

    def next_pass(last: _Pass) -> _Pass:
        allowed = present & (last.scanned.used | (last.number < _OPEN_GATE_PASSES))
        new = _scan(model, method, last.rows, allowed, params, packed, gate)
        rows = _linearize(model, linearizer, inputs, new.params)
        change = last.rows.design @ (new.params - last.rows.at)
        step = jnp.linalg.norm(jnp.where(new.used, change, 0.0))
        at_rounding = (step < _ROUNDING_STEP) & (step > last.step / 2)
        settled = _is_linear(last.rows, rows, change) | (step < _NEGLIGIBLE_STEP) | at_rounding
        return _Pass(last.number + 1, new._replace(converged=new.converged & settled), rows, step)

    def goes_on(last: _Pass) -> Array:
        sound = jnp.isfinite(last.scanned.chi_square) & last.scanned.definite
        return (last.number < _MOST_PASSES) & ~last.scanned.converged & sound

    blank, yes = jnp.zeros(len(present)), jnp.array(True)
    prior = Scanned(
        params, packed, jnp.zeros(()), blank, blank, used=present, definite=yes, converged=~yes
    )
    first = _Pass(0, prior, _linearize(model, linearizer, inputs, params), jnp.array(np.inf))
    result = lax.while_loop(goes_on, next_pass, first).scanned
    return result._replace(innovations=result.innovations * inputs.sigma[0])


def _is_linear(before: _Rows, after: _Rows, change: Array) -> Array:
    """Whether the equations `before`, which predicted this `change` of the misfits, still hold."""
    scale = abs(before.design).max(0, keepdims=True)
    same_design = (abs(after.design - before.design) <= _SAME_DESIGN * scale).all()
    return same_design & (abs(after.misfit - before.misfit - change).max() < _SAME_MISFIT)


@partial(jax.jit, static_argnames="method")
def remove_observations(
    model: Model,
    linearizer: Linearizer,
    inputs: Inputs,
    packed: Array,
    staying: Array,
    method: Method,
) -> Scanned:
    """Take out all that is present in `inputs`, except for the observations that are `staying`.

    Those are correlated with the others. They go in once more on their own, and then the whole
    block goes out, so that the state is never short of them.
    """
    params, chi_square = inputs.start[0], jnp.zeros(())
    rows = _linearize(model, linearizer, inputs, params)
    if model.plan.correlated:
        again = _scan(model, method, rows, staying, params, packed)
        params, packed, chi_square = again.params, again.packed, again.chi_square
    new = _scan(model, method, rows, ~jnp.isnan(inputs.observed[0]), params, packed, sign=-1.0)
    return new._replace(
        chi_square=new.chi_square + chi_square, innovations=new.innovations * inputs.sigma[0]
    )


@partial(jax.jit, static_argnames="method")
def time_step(
    params: Array, packed: Array, interval: Array, density: Array, pairs: Array, method: Method
) -> tuple[Array, Array]:
    """Each pair is a position and its velocity. `density` is each parameter's variance rate."""
    form, size = FORMS[method], len(params)
    position, velocity = pairs.T
    transition = jnp.eye(size).at[position, velocity].set(interval)
    walk = jnp.sqrt(density * interval)
    # Two columns a velocity give the covariance q·[t³/3, t²/2; t²/2, t].
    own = jnp.diag(walk).at[position, velocity].set(walk[velocity] * interval / 2)
    rest = jnp.zeros((size, len(pairs)))
    rest = rest.at[position, jnp.arange(len(pairs))].set(walk[velocity] * interval / 12**0.5)
    noise_root = jnp.concatenate([own, rest], axis=1)
    factor = form.propagate(form.unpack(packed, size), transition, noise_root)
    return params.at[position].add(interval * params[velocity]), pack(factor)


@partial(jax.jit, static_argnames="method")
def factor_of(covariance: Array, method: Method) -> Array:
    return pack(FORMS[method].of_root(upper_root(covariance)))


@partial(jax.jit, static_argnames=("size", "method"))
def covariance_of(packed: Array, size: int, method: Method) -> Array:
    form = FORMS[method]
    one = jnp.vectorize(lambda own: form.covariance(form.unpack(own, size)), signature="(p)->(u,u)")
    return one(packed)


def _linearize(model: Model, linearizer: Linearizer, inputs: Inputs, at: Array) -> _Rows:
    """Spread the blocks of the Jacobian into dense rows. The model may use fewer than `at`."""
    size = model.plan.layout.size
    system = LeastSquares.of(model, members_last(inputs), NO_ALGEBRA, linearizer)
    own = at[:size, None]
    local = linearized(system, own)
    parts = []
    for jacobian, columns in zip(local.jacobians, model.plan.columns, strict=False):
        count, height = jacobian.shape[:2]
        blocks = jnp.where((columns < size)[:, None], jacobian[..., 0], 0.0)
        place = np.arange(count * height).reshape(count, height, 1), columns[:, None]
        parts.append(jnp.zeros((count * height, len(at))).at[place].add(blocks, mode="drop"))
    both = jnp.concatenate([jnp.concatenate(parts), local.residuals], axis=1)
    root = system.weights.root
    both = model.to_user(jnp.where(root == 0, 0.0, both * root))
    return _Rows(at, both[:, :-1], both[:, -1])


def _scan(
    model: Model,
    method: Method,
    rows: _Rows,
    allowed: Array,
    params: Array,
    packed: Array,
    gate: Array | float = np.inf,
    sign: float = 1.0,
) -> Scanned:
    """Fold in the `allowed` rows one by one, or with a `sign` of -1 take them out.

    The result counts as `converged` if it is finite.
    """
    form, size = FORMS[method], len(params)
    places, links = _links(model, len(allowed))
    width = links.shape[1]
    least_ratio = _LEAST_VARIANCE_RATIO if sign > 0 else _LEAST_REDUNDANCY

    def fold_in(so_far: Arrays, observation: Arrays) -> tuple[Arrays, Arrays]:
        shift, factor, whitened = so_far
        row, allowed, place, link = observation
        row, variance = _conditioned(row, place, link, whitened) if width else (row, jnp.ones(()))
        innovation = row[size] + row[:size] @ shift
        new = form.update(factor, row[:size], sign * variance)
        standardized = innovation / jnp.sqrt(abs(new.total))
        used = allowed & ~(abs(standardized) > gate)
        ratio = sign * new.total / variance
        definite = ratio > least_ratio
        if method == "q":
            definite &= ratio < _TOTAL_CANCELLATION
        if width:
            whitened = whitened.at[place].set(jnp.where(used, row / jnp.sqrt(variance), 0.0))
        shift = jnp.where(used, shift - new.gain * (innovation / new.total), shift)
        factor = jnp.where(used, new.factor, factor)
        return (shift, factor, whitened), (innovation, standardized, used, definite | ~used)

    equations = jnp.concatenate([rows.design, rows.misfit[:, None]], axis=1)
    whitened = jnp.zeros((width, size + 1 + width))
    first: Arrays = (params - rows.at, form.unpack(packed, size), whitened)
    (shift, factor, _), (innovations, standardized, used, definite) = lax.scan(
        fold_in, first, (equations, allowed, places, links)
    )
    definite = definite.all() & (factor.diagonal() > 0).all()
    if method == "q" and size <= _UNKNOWNS_FOR_FULL_CHECK * len(allowed):
        definite &= jnp.isfinite(upper_root(factor).diagonal()).all()
    chi_square = sign * jnp.where(used, standardized**2, 0.0).sum()
    params, packed, converged = rows.at + shift, pack(factor), jnp.isfinite(chi_square)
    return Scanned(params, packed, chi_square, innovations, standardized, used, definite, converged)


def _conditioned(row: Array, place: Array, link: Array, whitened: Array) -> tuple[Array, Array]:
    """An equation and its variance, given the accepted observations before it in its block.

    `whitened` holds their equations, each followed by its row of the block's whitening matrix.
    """
    within = jnp.arange(len(link))
    earlier = jnp.where((within < place)[:, None], whitened, 0.0)
    explained = earlier[:, len(row) :] @ link
    return jnp.concatenate([row, within == place]) - explained @ earlier, 1 - explained @ explained


def _links(model: Model, count: int) -> tuple[Array, Array]:
    """Each observation's place in its correlated block, and its correlations within the block."""
    width = max((block.rows.shape[1] for block in model.plan.correlated), default=0)
    places, links = jnp.zeros(count, int), jnp.zeros((count, width))
    for block, correlation in zip(model.plan.correlated, model.correlations, strict=True):
        own = block.rows.shape[1]
        places = places.at[block.rows].set(jnp.arange(own)[None])
        links = links.at[block.rows, :own].set(correlation)
    return (model.to_user(places), model.to_user(links)) if width else (places, links)
