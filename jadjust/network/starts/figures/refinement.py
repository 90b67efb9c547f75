"""Robust least squares on part of a figure, which keeps errors from feeding on each other."""

from collections.abc import Iterable

import numpy as np

from jadjust.network.starts.fitting.least_squares import FROM_NEARBY, fit_coordinates
from jadjust.network.starts.fitting.misfit import Misfit
from jadjust.network.starts.geometry.figure import SurveyFigure
from jadjust.network.starts.geometry.fix import Grade, Position
from jadjust.network.starts.observed.ties import NOISE

_GROSS = 20  # a tie that is off by this many tolerances casts doubt on its ends


def refine(figure: SurveyFigure[Position], points: Iterable[int], adjust: bool = True) -> None:
    """Place again those of `points` that later ties contradict, then adjust them together."""
    geometry = figure.geometry
    moving = dict.fromkeys(point for point in points if point not in figure.held)
    ties = geometry.ties.touching(moving, figure.at.__contains__)
    ties = [tie for tie in ties if geometry.holds_in(figure, tie)]
    if not ties:
        return
    misfit = Misfit(ties)
    free = np.array([point in moving for point in misfit.points])
    xyz = figure.coordinates(misfit.points)
    gross = np.abs(misfit.misclosures(xyz)) > _GROSS * misfit.tolerances(xyz)
    blame = np.bincount(misfit.ends[gross].ravel(), minlength=len(free)) * free
    for index in np.argsort(-blame, kind="stable")[: np.count_nonzero(blame)]:
        _place_again(figure, misfit.points[index])
    if adjust:
        unknown = np.outer(free, np.arange(3) < geometry.dimensions)
        figure.place(misfit.points, _adjusted(misfit, figure.coordinates(misfit.points), unknown))
    figure.orientations.clear()


def _place_again(figure: SurveyFigure[Position], point: int) -> None:
    geometry, old = figure.geometry, figure.at.pop(point)
    for directions in geometry.ties.sets_to[point] + geometry.ties.sets_at[point]:
        figure.orientations.pop(directions, None)
    fix = geometry.locate(figure, point)
    figure.at[point] = fix.options[0].position if fix and fix.grade == Grade.CHECKED else old


def _adjusted(misfit: Misfit, xyz: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    tolerances = misfit.tolerances(xyz)
    # Rough given coordinates strain every tie; only what stands out from that is a blunder.
    tolerances *= max(1.0, NOISE * np.median(np.abs(misfit.misclosures(xyz)) / tolerances))
    start = xyz[None, unknown]
    return fit_coordinates(misfit, xyz, unknown, start, FROM_NEARBY, tolerances=tolerances)[0]
