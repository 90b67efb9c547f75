"""Robust least squares on part of a figure, which keeps errors from feeding on each other."""

from collections.abc import Iterable

import numpy as np

from jadjust.network.starts.figure import Figure, Geometry, Grade
from jadjust.network.starts.misfit import Misfit, cost

_DENSE_UNKNOWNS = 240
_ITERATIONS = 6


def refine(geometry: Geometry, figure: Figure, points: Iterable[int], adjust: bool = True) -> None:
    """Place again those of `points` that later ties contradict, then adjust them together."""
    moving = {point: None for point in points if point not in figure.held}
    ties = geometry.ties.touching(moving, figure.at.__contains__)
    ties = [tie for tie in ties if geometry.holds_in(figure, tie)]
    if not ties:
        return
    misfit = Misfit(ties)
    free = np.array([point in moving for point in misfit.points])
    xyz = geometry.coordinates(figure, misfit.points)
    gross = np.abs(misfit.misclosures(xyz)) > 20 * misfit.tolerances(xyz)
    blame = np.bincount(misfit.ends[gross].ravel(), minlength=len(free)) * free
    for index in np.argsort(-blame, kind="stable")[: np.count_nonzero(blame)]:
        _place_again(geometry, figure, misfit.points[index])
    if adjust:
        xyz = _adjust(
            misfit, geometry.coordinates(figure, misfit.points), free, geometry.dimensions
        )
        figure.at.update(zip(misfit.points, geometry.positions(xyz), strict=True))
    figure.orientations.clear()


def _place_again(geometry: Geometry, figure: Figure, point: int) -> None:
    old = figure.at.pop(point)
    for bundle in geometry.ties.bundles_to[point] + geometry.ties.bundles_at[point]:
        figure.orientations.pop(bundle, None)
    fix = geometry.locate(figure, point)
    figure.at[point] = fix.options[0].position if fix and fix.grade == Grade.CHECKED else old


def _adjust(misfit: Misfit, xyz: np.ndarray, free: np.ndarray, dimensions: int) -> np.ndarray:
    unknown = np.outer(free, np.arange(3) < dimensions)
    column = np.where(unknown, np.cumsum(unknown).reshape(unknown.shape) - 1, -1)[misfit.ends]
    used = column >= 0
    rows = np.nonzero(used)[0]
    tolerances = misfit.tolerances(xyz)
    # Rough given coordinates strain every tie; only what stands out from that is a blunder.
    tolerances *= max(1.0, 3 * np.median(np.abs(misfit.misclosures(xyz)) / tolerances))
    damping = 1e-9
    for _ in range(_ITERATIONS):
        misclosures, slopes = misfit.linearize(xyz)
        before = cost(misclosures / tolerances)
        weights = 1 / np.hypot(tolerances, misclosures)
        entries = slopes[used] * weights[rows]
        trial = xyz.copy()
        trial[unknown] -= _step(
            entries, rows, column[used], misclosures * weights, int(unknown.sum()), damping
        )
        after = cost(misfit.misclosures(trial) / tolerances)
        if after < before:
            xyz = trial
        else:
            damping *= 1e3
        if abs(before - after) < 0.01 * len(tolerances):
            break
    return xyz


def _step(
    entries: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    misclosures: np.ndarray,
    unknowns: int,
    damping: float,
) -> np.ndarray:
    ridge = damping * (np.bincount(columns, entries**2, unknowns) + np.median(entries**2)) + 1e-12
    if unknowns <= _DENSE_UNKNOWNS:
        design = np.zeros((len(misclosures), unknowns))
        np.add.at(design, (rows, columns), entries)
        return np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ misclosures)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix = sparse.csr_array((entries, (rows, columns)), (len(misclosures), unknowns))
    normal = (matrix.T @ matrix + sparse.diags_array(ridge)).tocsc()
    factor = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factor.solve(matrix.T @ misclosures)
