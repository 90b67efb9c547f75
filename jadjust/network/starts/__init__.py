"""Start coordinates from the observations alone. Plain Python and NumPy; see the manual's page."""

import math

from jadjust.network.model.data import NetworkData
from jadjust.network.starts.solver import Solver
from jadjust.network.starts.survey import Survey

__all__ = ["start_coordinates"]


def start_coordinates(network: NetworkData, free: bool = False) -> dict[str, dict[str, float]]:
    """For each point, the coordinates that are given or can be computed, in the file's axes.

    Given coordinates come back unchanged. One that the observations leave open, or for which
    they allow two values, is absent. With `free`, a part of the network with too few given
    coordinates to place it gets a local frame, and a local zero of height.

    Pass every observation. Those that the adjustment will leave out, such as sights to undeclared
    points, are used last, and may be all that tells a figure from its mirror image.
    """
    points = network.points
    starts = {
        name: {axis: value for axis in "xyz" if (value := getattr(point, axis)) is not None}
        for name, point in points.items()
    }
    if all(axis in starts[name] for name, p in points.items() for axis in p.fixed + p.adjusted):
        return starts
    survey = Survey(network)
    Solver(survey, free and not survey.skipped).run()
    if survey.skipped and survey.missing.any():
        strict, survey = survey, Survey(network, lenient=True)
        survey.fill(list(range(len(points))), strict.xyz)
        Solver(survey, free).run()
    survey.xyz[:, 1] *= network.frame.turn
    for (name, point), row in zip(points.items(), survey.xyz.tolist(), strict=False):
        computed = {
            axis: value
            for axis, value in zip("xyz", row, strict=True)
            if axis in point.adjusted and math.isfinite(value)
        }
        starts[name] = dict(sorted((computed | starts[name]).items()))
    return starts
