"""Sigmas and error ellipses of points, from the selected inverse."""

from collections.abc import Iterator

import numpy as np

from jadjust.engine.reliability import error_ellipses
from jadjust.network.adjustment.records import AdjustedPoint, RelativeEllipse
from jadjust.network.adjustment.solution import Solution, each_row


def points(solution: Solution, scale: float) -> Iterator[AdjustedPoint]:
    """Every point that has a fixed or an adjusted coordinate."""
    prepared, table = solution.prepared, solution.prepared.table
    values = solution.values[: table.coordinates].reshape(-1, 3)
    variances = np.where(np.isnan(solution.values), np.nan, 0.0)
    variances[prepared.slots] = solution.variances
    sigmas = np.sqrt(scale * variances[: table.coordinates].reshape(-1, 3))
    plan = np.full((len(values), 2, 2), np.nan)
    for stack, blocks in zip(prepared.stacks, solution.covariance_blocks, strict=True):
        for column, numbers in stack.plan_ends():
            plan[numbers] = blocks[:, column : column + 2, column : column + 2]
    plan[(prepared.point_parameters[:, :2] < 0).all(axis=1)] = np.nan
    in_datum = np.zeros(table.size, dtype=bool)
    in_datum[prepared.slots] = prepared.datum
    marks = in_datum[: table.coordinates].reshape(-1, 3).tolist()
    rows = each_row(*values.T, *sigmas.T, *error_ellipses(scale * plan))
    for point, row, marked in zip(prepared.network.points.values(), rows, marks, strict=False):
        if row[:3] != (None, None, None):
            datum = "x" * marked[0] + "y" * marked[1] + "z" * marked[2]
            yield AdjustedPoint._make((point.id, *row, point.fixed, datum))


def relative_ellipses(solution: Solution, scale: float) -> Iterator[RelativeEllipse]:
    prepared = solution.prepared
    adjusted = prepared.point_parameters[:, :2].max(axis=1) >= 0
    pairs, covariances = [np.zeros((0, 2), dtype=int)], [np.zeros((0, 2, 2))]
    for stack, blocks in zip(prepared.stacks, solution.covariance_blocks, strict=True):
        ends = stack.plan_ends()
        for column, targets in ends[1:]:
            first, stations = ends[0]
            a, b = slice(first, first + 2), slice(column, column + 2)
            keep = adjusted[stations] & adjusted[targets] & (stations != targets)
            pairs.append(np.sort(np.column_stack([stations, targets])[keep], axis=1))
            difference = blocks[:, a, a] + blocks[:, b, b] - blocks[:, a, b] - blocks[:, b, a]
            covariances.append(difference[keep])
    names, joined = prepared.table.names, np.concatenate(pairs)
    _, rows = np.unique(joined[:, 0] * len(names) + joined[:, 1], return_index=True)
    ellipses = error_ellipses(scale * np.concatenate(covariances)[rows])
    for a_number, b_number, *ellipse in each_row(*joined[rows].T, *ellipses):
        yield RelativeEllipse((names[a_number], names[b_number]), *ellipse)
