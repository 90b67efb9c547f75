"""Ready models. Each function returns a problem and a start, for `ja.solve` or `ja.solve_batch`.

>>> import jadjust as ja
>>> fit = ja.solve(*ja.models.circle([[3, 1], [1, 3], [-1, 1], [1, -1]], sigma=0.01))
>>> fit.params["centre"].round(6).tolist(), round(float(fit.params["radius"]), 6)
([1.0, 1.0], 2.0)

Points are rows. `sigma` is a number, one for each axis, or one for each coordinate. `covariance` is
one (d, d) matrix for all points, or one for each. A point with a NaN is left out.

Intercepts, distances and translations refer to `origin`. Far from the points they are poorly
determined, so with large coordinates choose an origin among the points.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import is_traced
from jadjust.engine.problem.conditions import Conditions, for_each_point
from jadjust.engine.problem.covariance import as_floats
from jadjust.engine.problem.definition import Problem
from jadjust.errors import InputError

__all__ = ["circle", "line", "plane", "similarity", "sphere", "transform"]

Params = dict[str, Any]


def line(
    points: Any, sigma: Any = None, *, covariance: Any = None, origin: Any = 0.0
) -> tuple[Conditions, Params]:
    """y = `intercept` + `slope`·x, with errors in x and y. For any direction, use `plane`."""
    points = _points(points, "a line", (2,), 2)
    origin = _origin(origin, 2)
    problem = _pointwise(_on_line, points, sigma, covariance, args=(origin,))
    xp, centre, reduced = _centred(points)
    xp = jnp if is_traced(problem.sigma) else xp
    scale = xp.nanmedian(_constant(problem.sigma), axis=0)
    normal = _thinnest(xp, reduced / scale[None], "coincide", "a line") / scale
    if xp is np and abs(normal[1]) <= 1e-12 * abs(normal[0]):
        raise InputError("the line is parallel to the y axis and has no slope; use models.plane")
    slope, (x, y) = -normal[0] / normal[1], centre - _constant(origin)
    return problem, {"intercept": y - slope * x, "slope": slope}


def plane(
    points: Any, sigma: Any = None, *, covariance: Any = None, origin: Any = 0.0
) -> tuple[Conditions, Params]:
    """`normal`·point = `distance`, with a normal of length 1. For points in 2D this is a line."""
    points = _points(points, "a plane", (2, 3), 0)
    origin = _origin(origin, points.shape[1])
    problem = _pointwise(_on_plane, points, sigma, covariance, (origin,), _unit_normal)
    xp, centre, reduced = _centred(points)
    normal = _thinnest(xp, reduced, "coincide or lie on a line", "a plane")
    normal = normal * xp.sign(normal[xp.argmax(abs(normal))])
    return problem, {"distance": normal @ (centre - _constant(origin)), "normal": normal}


def circle(points: Any, sigma: Any = None, *, covariance: Any = None) -> tuple[Conditions, Params]:
    """The `centre` and `radius` of a circle, with errors in both coordinates."""
    return _round(_points(points, "a circle", (2,), 3), sigma, covariance, "a circle", "a line")


def sphere(points: Any, sigma: Any = None, *, covariance: Any = None) -> tuple[Conditions, Params]:
    """The `centre` and `radius` of a sphere, with errors in all coordinates."""
    return _round(_points(points, "a sphere", (3,), 4), sigma, covariance, "a sphere", "a plane")


def similarity(
    source: Any,
    target: Any,
    sigma: Any = None,
    *,
    covariance: Any = None,
    source_sigma: Any = None,
    origin: Any = 0.0,
) -> tuple[Problem, Params]:
    """target = `translation` + `scale`·R·(source − origin), in 2D or 3D, for any rotation.

    `rotation` is in radians: in 2D the angle from x towards y, in 3D the axis times the angle.
    It turns the points, not the axes. `sigma` or `covariance` is that of the target. With
    `source_sigma` the source has errors too, and a row of observations is (source, target).
    """
    source, target = (_points(p, "a similarity", (2, 3), 0) for p in (source, target))
    if source.shape != target.shape:
        raise InputError(f"source has shape {source.shape}, but target has {target.shape}")
    size = source.shape[1]
    origin = _origin(origin, size)
    xp: Any = jnp if is_traced(source, target, sigma, source_sigma) else np
    both = _points(xp.concatenate([source, target], axis=1), "a similarity", (2 * size,), size)
    start = _similarity_start(both, _constant(origin))
    if source_sigma is None:
        gaps = xp.isnan(both).any(1, keepdims=True)
        observed, args = xp.where(gaps, xp.nan, target), (xp.where(gaps, 0.0, source), origin)
        covariance = None if covariance is None else for_each_point(covariance, target.shape)
        return Problem(transform, observed, sigma, covariance=covariance, args=args), start
    if covariance is not None:
        raise InputError(
            "with source_sigma give the target's sigma, not its covariance; for a covariance of "
            "(source, target) use problem.replace(covariance=...)"
        )
    sigmas = [Problem(transform, p, s).sigma for p, s in ((source, source_sigma), (target, sigma))]
    return _pointwise(_corresponds, both, xp.concatenate(sigmas, axis=1), None, (origin,)), start


def transform(params: Params, points: Any, origin: Any = 0.0) -> Array:
    """Apply the parameters of a `similarity` to one point, or to rows of points."""
    points, rotation = jnp.asarray(points, float), jnp.asarray(params["rotation"])
    size = 3 if rotation.shape == (3,) else 2
    if points.shape[-1:] != (size,):
        raise InputError(f"the similarity is in {size}D, but the points have shape {points.shape}")
    turned = _rotated(rotation, points - _like(origin, points))
    return _like(params["translation"], points) + params["scale"] * turned


def _on_line(point: Array, params: Params, origin: Array) -> Array:
    x, y = point - origin
    return params["intercept"] + params["slope"] * x - y


def _on_plane(point: Array, params: Params, origin: Array) -> Array:
    return (params["normal"] * (point - origin)).sum() - params["distance"]


def _unit_normal(params: Params, _: Array) -> Array:
    return (params["normal"] ** 2).sum() - 1


def _on_sphere(point: Array, params: Params) -> Array:
    return jnp.sqrt(((point - params["centre"]) ** 2).sum()) - params["radius"]


def _corresponds(pair: Array, params: Params, origin: Array) -> Array:
    source, target = pair.reshape(2, -1)
    return transform(params, source, origin) - target


def _rotated(rotation: Array, points: Array) -> Array:
    if points.shape[-1] == 2:
        across = jnp.stack([-points[..., 1], points[..., 0]], axis=-1)
        return jnp.cos(rotation) * points + jnp.sin(rotation) * across
    # Rodrigues' formula, with series where the angle has no derivative.
    square = (rotation**2).sum()
    small = square < 1e-8
    angle = jnp.sqrt(jnp.where(small, 1.0, square))
    first = jnp.where(small, 1 - square / 6, jnp.sin(angle) / angle)
    second = jnp.where(small, 0.5 - square / 24, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    axis = _like(rotation, points)
    across = jnp.cross(axis, points)
    return points + first * across + second * jnp.cross(axis, across)


def _like(vector: Any, points: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(vector, float), points.shape)


def _round(
    points: Any, sigma: Any, covariance: Any, shape: str, flat: str
) -> tuple[Conditions, Params]:
    """Starts from Taubin's algebraic fit, which does not shrink a short arc as simpler ones do."""
    problem = _pointwise(_on_sphere, points, sigma, covariance)
    xp, centre, reduced = _centred(points)
    present = ~xp.isnan(_constant(points)).any(1)
    squares = (reduced**2).sum(1)
    mean = squares.sum() / present.sum()
    span = 2 * xp.sqrt(xp.where(mean > 0, mean, 1.0))
    lifted = xp.where(present, squares - mean, 0.0) / span
    surface = _thinnest(xp, xp.column_stack([lifted, reduced]), "are too much alike", shape)
    if xp is np and abs(surface[0]) < 1e-10:
        raise InputError(f"the points lie on {flat}, so they do not determine {shape}")
    offset = -surface[1:] * span / (2 * surface[0])
    return problem, {"centre": centre + offset, "radius": xp.sqrt(offset @ offset + mean)}


def _similarity_start(both: Any, origin: Any) -> Params:
    """The closed solution for equal weights and an exact source."""
    xp, centres, reduced = _centred(both)
    size = both.shape[1] // 2
    source, target = reduced[:, :size], reduced[:, size:]
    for points in (source, target):
        _thinnest(xp, points, "coincide" if size == 2 else "lie on a line", "a similarity")
    moments = source.T @ target
    if size == 2:
        sine, cosine = moments[0, 1] - moments[1, 0], xp.trace(moments)
        rotation, agreement = xp.arctan2(sine, cosine), xp.hypot(sine, cosine)
        unit = xp.stack([cosine, sine]) / agreement
        matrix = xp.stack([xp.stack([unit[0], -unit[1]]), unit[::-1]])
    else:
        # The best unit quaternion is the leading eigenvector of a symmetric matrix (Horn).
        twist = (moments - moments.T)[[1, 2, 0], [2, 0, 1]]
        trace = xp.trace(moments)
        corner = moments + moments.T - trace * xp.eye(3)
        values, vectors = xp.linalg.eigh(
            xp.block([[trace.reshape(1, 1), twist[None]], [twist[:, None], corner]])
        )
        quaternion = vectors[:, -1] * xp.where(vectors[0, -1] < 0, -1.0, 1.0)
        real, axis, agreement = quaternion[0], quaternion[1:], values[-1]
        half = xp.arctan2(xp.linalg.norm(axis), real)
        rotation = 2 * axis / xp.sinc(half / xp.pi)
        turn = xp.cross(xp.eye(3), axis[None])
        matrix = xp.eye(3) + 2 * real * turn + 2 * turn @ turn
    scale = agreement / (source**2).sum()
    translation = centres[size:] - scale * matrix @ (centres[:size] - origin)
    return {"rotation": rotation, "scale": scale, "translation": translation}


def _pointwise(
    condition: Callable[..., Array],
    points: Any,
    sigma: Any,
    covariance: Any,
    args: tuple[Any, ...] = (),
    constraints: Callable[..., Array] | None = None,
) -> Conditions:
    options: Any = {"covariance": covariance, "args": args, "constraints": constraints}
    return Conditions(condition, points, sigma, pointwise=True, **options)


def _points(points: Any, shape: str, sizes: tuple[int, ...], least: int) -> Any:
    points = as_floats(points, "points")
    if points.ndim != 2 or points.shape[1] not in sizes:
        raise InputError(
            f"{shape} needs one row of {' or '.join(map(str, sizes))} coordinates for each point, "
            f"but the points have shape {points.shape}"
        )
    if is_traced(points):
        return points
    if np.isinf(points).any():
        raise InputError(f"point {np.argmax(np.isinf(points).any(1))} is infinite; set it to NaN")
    count, least = (~np.isnan(points).any(1)).sum(), least or points.shape[1]
    if count < least:
        raise InputError(f"{shape} needs at least {least} complete points, but there are {count}")
    return points


def _origin(origin: Any, size: int) -> Any:
    origin = as_floats(origin, "origin")
    if origin.shape not in ((), (size,)):
        raise InputError(f"origin must be one point of {size} coordinates, not {origin.shape}")
    return origin + np.zeros(size)


def _constant(values: Any) -> Any:
    """A start has no bearing on the solution, and so no derivative."""
    return jax.lax.stop_gradient(values) if is_traced(values) else values


def _centred(points: Any) -> tuple[Any, Any, Any]:
    """The array module, the centroid, and the points about it, with 0 for incomplete ones."""
    xp: Any = jnp if is_traced(points) else np
    points = _constant(points)
    gaps = xp.isnan(points).any(1, keepdims=True)
    centre = xp.where(gaps, 0.0, points).sum(0) / (~gaps).sum()
    return xp, centre, xp.where(gaps, 0.0, points - centre[None])


def _thinnest(xp: Any, rows: Any, trouble: str, shape: str) -> Any:
    """The direction in which the rows spread least. It must be the only one with no spread."""
    _, spread, directions = xp.linalg.svd(rows, full_matrices=False)
    if xp is np and spread[-2] <= 1e-12 * spread[0]:
        raise InputError(f"the points {trouble}, so they do not determine {shape}")
    return directions[-1]
