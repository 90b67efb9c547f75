"""Fits epochs onto a target by a datum's motions, and transforms their covariances to match.

G is the `fields` of the motions, and H their `estimator`; S = I − GH is the S-transformation.
The first axis of an array runs over epochs, unless all epochs share the array.
"""

import math
from collections.abc import Hashable, Iterable

import numpy as np

from jadjust.network.problem.motions import MATRICES, DatumMotions, reduced_fields

_FIT_STEPS, _FIT_TOLERANCE = 100, 1e-11  # in units of the reach: 10 nm over a kilometre
_TAYLOR_TERMS, _TAYLOR_TOLERANCE = 40, 1e-17  # below the rounding of 1
_INDEPENDENT = 1e-4  # a motion that differs less from a mixture of the others is a rounded copy
# Sums of squared shifts under a motion of a metre: to move points at all, and to hold a datum.
_MOVES, _HOLDS = 1e-9, 1e-8


def align(
    space: DatumMotions,
    points: np.ndarray,
    chosen: np.ndarray,
    target: np.ndarray,
    mask: np.ndarray,
    motions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move each epoch's points so that the `mask` of the `chosen` ones best fits `target`.

    Returns the points, and the 3 by 3 matrix that has turned each epoch.

    This is Gauss-Newton on the group of the motions. The closed form of Procrustes needs all axes
    of each point and a whole group of rotations, and the engine would compile a program for each
    set of motions, which takes far longer than all the fits.
    """
    here, goal = space.reduced(points[:, chosen]), space.reduced(target)
    matrices = np.tensordot(motions, MATRICES, 1)
    total = np.tile(np.eye(4), (len(points), 1, 1))
    total[:, :3, 3] = _far_shifts(goal[..., :3] - here[..., :3], mask, motions)
    for _ in range(_FIT_STEPS):
        now = here @ total.mT
        gap = (goal - now)[..., :3].reshape(len(points), -1, 1)
        normal, right = _normal(reduced_fields(now, motions), mask)
        step = np.linalg.solve(normal, right @ gap)[..., 0]
        step /= np.maximum(np.abs(step).max(1, keepdims=True), 1.0)
        total = _exponential(np.tensordot(step, matrices, 1)) @ total
        if np.abs(step).max() < _FIT_TOLERANCE:
            break
    offsets, change = points - space.centre[None, None], (total - np.eye(4))[:, :3].mT
    offsets[np.isnan(offsets)] = 0.0
    moves = offsets @ np.ascontiguousarray(change[:, :3]) + space.reach * change[:, 3:]
    return points + moves, total[:, :3, :3]


def _far_shifts(gaps: np.ndarray, mask: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """Each epoch's mean gap along the axes that may shift, if it is longer than one step.

    Start values in another frame leave an epoch so far off that a turn looks like a shift.
    """
    means = np.where(mask, gaps, 0.0).sum(1) / np.maximum(mask.sum(1), 1)
    free = (motions[:, :3] ** 2).sum(0) > 1 - _INDEPENDENT**2
    return np.where(free & (np.abs(means) > 1.0), means, 0.0)


def motion_estimator(fields: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """H = (GᵀWG)⁻¹GᵀW for each epoch's (c, 3) weights: it finds the motion in a set of shifts."""
    normal, right = _normal(fields, weights)
    return np.linalg.inv(normal) @ right


def holds(fields: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """For each epoch, whether no motion leaves all the masked coordinates in place."""
    first, same = distinct_rows(mask)
    return (np.linalg.eigvalsh(_normal(fields, mask[first])[0]).min(1, initial=np.inf) > _HOLDS)[
        same
    ]


def transformed(
    blocks: np.ndarray, fields: np.ndarray, mixed: np.ndarray, inner: np.ndarray
) -> np.ndarray:
    """Each point's block of SQSᵀ, from its block of Q, from QHᵀ (`mixed`) and HQHᵀ (`inner`)."""
    flat = _flat(fields) @ inner / 2 - mixed
    by_point = flat.reshape(len(flat), *fields.shape[-3:])
    if fields.ndim == 4:
        half = by_point @ np.ascontiguousarray(fields.mT)
        return blocks + half + half.mT
    # With one G for all epochs, each point's blocks are a single product, and not one an epoch.
    half = np.einsum("ik,pjd->pidkj", np.eye(3), fields)
    both = (half + half.swapaxes(3, 4)).reshape(len(fields), -1, 9)
    found = np.empty((len(flat), len(fields), 9))
    np.matmul(by_point.reshape(*found.shape[:2], -1).swapaxes(0, 1), both, out=found.swapaxes(0, 1))
    return np.add(
        found.reshape(len(flat), -1, 3, 3), blocks, out=found.reshape(len(flat), -1, 3, 3)
    )


def span(rows: np.ndarray) -> np.ndarray:
    """Orthonormal motions that give all those in `rows`."""
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[sizes > _INDEPENDENT]


def moving(
    space: DatumMotions, motions: np.ndarray, points: np.ndarray, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split the motions into those that move a masked coordinate of the points, and the rest."""
    effects = space.fields(points, motions)[mask]
    sizes, mixtures = np.linalg.eigh(effects.T @ effects)
    return mixtures[:, sizes > _MOVES].T @ motions, mixtures[:, sizes <= _MOVES].T @ motions


def rounded(projectors: np.ndarray) -> np.ndarray:
    """Without rounding errors or a negative zero, so that equal projectors have equal bytes."""
    return projectors.round(6) + 0.0


def distinct(keys: Iterable[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """The first epoch with each different key, and the number of each epoch's among those."""
    numbers: dict[Hashable, int] = {}
    same = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
    return np.unique(same, return_index=True)[1], same


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same with each epoch's part of an array as its key, and in any order."""
    rows = np.ascontiguousarray(array).reshape(len(array), math.prod(array.shape[1:]))
    if (rows == rows[:1]).all():
        return np.arange(min(len(rows), 1)), np.zeros(len(rows), int)
    keys = rows.view(f"V{rows.strides[0]}")[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _flat(fields: np.ndarray) -> np.ndarray:
    """With a row for each coordinate."""
    return fields.reshape(*fields.shape[:-3], 3 * fields.shape[-3], fields.shape[-1])


def _normal(fields: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    right = _flat(fields).mT * weights.reshape(len(weights), 1, -1)
    return right @ _flat(fields), right


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """A Taylor series, which unlike SciPy's expm runs across the whole stack at once."""
    term = total = np.eye(4)
    for order in range(1, _TAYLOR_TERMS):
        term = term @ matrices / order
        total = total + term
        if np.abs(term).max() < _TAYLOR_TOLERANCE:
            break
    return total
