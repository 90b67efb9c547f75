"""The compiled programs of sequential adjustment: a scan over the observations, and a time step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.jaxtools.pytrees import members_last
from jadjust.linalg.updates import FORMS, pack, upper_root

_MOST_PASSES = 50
# After this many passes a rejection stands, so that a borderline case cannot flip for ever.
_OPEN_GATE_PASSES = 20
# The plain form subtracts numbers that agree to this ratio, which leaves two digits at best.
_TOTAL_CANCELLATION = 1e14
# Below this, only the prior stands behind an observation that is to be taken out.
_LEAST_REDUNDANCY = 1e-5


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


@partial(jax.jit, static_argnames="method")
def add_observations(
    model: Model,
    linearizer: Any,
    inputs: Inputs,
    params: Array,
    packed: Array,
    gate: Array,
    method: str,
) -> Scanned:
    """Scan the observations, and again from the same prior until their linearization holds."""
    present = ~jnp.isnan(inputs.observed[0])

    def one_pass(now: tuple[Any, ...]) -> tuple[Any, ...]:
        count, rows, last_step, last = now
        allowed = present & (last.used | (count < _OPEN_GATE_PASSES))
        new = _scan(model, method, rows, allowed, params, packed, gate, 1.0)
        again = _linearize(model, linearizer, inputs, new.params)
        step = jnp.linalg.norm(jnp.where(new.used, rows.design @ (new.params - rows.at), 0.0))
        turned = abs(again.design - rows.design) <= 1e-10 * abs(rows.design).max(0, keepdims=True)
        bend = again.misfit - rows.misfit - rows.design @ (new.params - rows.at)
        linear = turned.all() & (abs(bend).max() < 1e-4)
        at_rounding = (step < 0.02) & (step > last_step / 2)
        converged = (linear | (step < 1e-6) | at_rounding) & jnp.isfinite(new.chi_square)
        return count + 1, again, step, new._replace(converged=converged)

    def goes_on(now: tuple[Any, ...]) -> Array:
        count, last = now[0], now[-1]
        sound = jnp.isfinite(last.chi_square) & last.definite
        return (count < _MOST_PASSES) & ~last.converged & sound

    blank, yes = jnp.zeros(len(present)), jnp.array(True)
    nothing = Scanned(params, packed, jnp.zeros(()), blank, blank, present, yes, ~yes)
    first = (0, _linearize(model, linearizer, inputs, params), jnp.array(np.inf), nothing)
    last = lax.while_loop(goes_on, one_pass, first)[-1]
    return last._replace(innovations=last.innovations * inputs.sigma[0])


@partial(jax.jit, static_argnames="method")
def remove_observations(
    model: Model,
    linearizer: Any,
    inputs: Inputs,
    params: Array,
    packed: Array,
    staying: Array,
    method: str,
) -> Scanned:
    """Take out all that is present in `inputs`, except for the observations that are `staying`.

    Those are correlated with the others. They go in once more on their own, and then the whole
    block goes out, so that the state is never short of them.
    """
    rows, chi_square = _linearize(model, linearizer, inputs, params), jnp.zeros(())
    if model.plan.correlated:
        params, packed, chi_square, *_ = _scan(
            model, method, rows, staying, params, packed, np.inf, 1.0
        )
    present = ~jnp.isnan(inputs.observed[0])
    new = _scan(model, method, rows, present, params, packed, np.inf, -1.0)
    return new._replace(
        chi_square=new.chi_square + chi_square, innovations=new.innovations * inputs.sigma[0]
    )


@partial(jax.jit, static_argnames="method")
def time_step(
    params: Array, packed: Array, interval: Array, density: Array, pairs: Array, method: str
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
def factor_of(covariance: Array, method: str) -> Array:
    return pack(FORMS[method].of_root(upper_root(covariance)))


@partial(jax.jit, static_argnames=("size", "method"))
def covariance_of(packed: Array, size: int, method: str) -> Array:
    form = FORMS[method]
    one = jnp.vectorize(lambda own: form.covariance(form.unpack(own, size)), signature="(p)->(u,u)")
    return one(packed)


def _linearize(model: Model, linearizer: Any, inputs: Inputs, at: Array) -> _Rows:
    size = model.plan.layout.size
    system, own = LeastSquares.of(model, members_last(inputs), None, linearizer), at[:size, None]
    local = system.linearize(own, system.first_steps(own), system.first_memory(own))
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
    method: str,
    rows: _Rows,
    allowed: Array,
    params: Array,
    packed: Array,
    gate: Any,
    sign: float,
) -> Scanned:
    form, size = FORMS[method], len(params)
    places, links = _links(model, len(allowed))
    width = links.shape[1]

    def step(now: tuple[Any, ...], own: tuple[Array, ...]) -> tuple[tuple[Any, ...], Any]:
        shift, factor, whitened = now
        row, allowed, place, link = own
        variance = jnp.ones(())
        if width:
            # Condition on the block's earlier observations, as far as they were accepted.
            earlier = jnp.where((jnp.arange(width) < place)[:, None], whitened, 0.0)
            explained = earlier[:, size + 1 :] @ link
            row = jnp.concatenate([row, jnp.arange(width) == place]) - explained @ earlier
            variance -= explained @ explained
        innovation = row[size] + row[:size] @ shift
        new = form.update(factor, row[:size], sign * variance)
        ratio = sign * new.total / variance
        standardized = innovation / jnp.sqrt(abs(new.total))
        used = allowed & ~(abs(standardized) > gate)
        definite = (ratio > (1 - 1e-3 if sign > 0 else _LEAST_REDUNDANCY)) | ~used
        if method == "q":
            definite &= (ratio < _TOTAL_CANCELLATION) | ~used
        if width:
            whitened = whitened.at[place].set(jnp.where(used, row / jnp.sqrt(variance), 0.0))
        shift = jnp.where(used, shift - new.gain * (innovation / new.total), shift)
        after = (shift, jnp.where(used, new.factor, factor), whitened)
        return after, (innovation, standardized, used, definite)

    equations = jnp.concatenate([rows.design, rows.misfit[:, None]], axis=1)
    first = (params - rows.at, form.unpack(packed, size), jnp.zeros((width, size + 1 + width)))
    (shift, factor, _), (innovations, standardized, used, definite) = lax.scan(
        step, first, (equations, allowed, places, links)
    )
    definite = definite.all() & (factor.diagonal() > 0).all()
    if method == "q" and 8 * len(allowed) >= size:
        # The full check costs no more than the scan did.
        definite &= jnp.isfinite(upper_root(factor).diagonal()).all()
    chi_square = sign * jnp.where(used, standardized**2, 0.0).sum()
    finite = jnp.isfinite(chi_square)
    return Scanned(
        rows.at + shift, pack(factor), chi_square, innovations, standardized, used, definite, finite
    )


def _links(model: Model, count: int) -> tuple[Array, Array]:
    """Each observation's place in its correlated block, and its correlations within the block."""
    width = max((block.rows.shape[1] for block in model.plan.correlated), default=0)
    places, links = jnp.zeros(count, int), jnp.zeros((count, width))
    for block, correlation in zip(model.plan.correlated, model.correlations, strict=True):
        own = block.rows.shape[1]
        places = places.at[block.rows].set(jnp.arange(own)[None])
        links = links.at[block.rows, :own].set(correlation)
    return (model.to_user(places), model.to_user(links)) if width else (places, links)
