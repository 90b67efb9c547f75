"""The one problem that all epochs of a series solve, each with its own numbers.

Its rows are the series' observations, then a pseudo-observation of each of the table's slots.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from jax import Array

from jadjust.engine.problem.definition import Group, Problem
from jadjust.network.model import equations
from jadjust.network.model.series import Series
from jadjust.network.model.table import NetworkTable

# The equations whose first constant is the target height less the instrument height.
RISING = (
    equations.slope_distance,
    equations.zenith_angle,
    equations.height_difference,
    equations.corrected_slope_distance,
    equations.refracted_zenith_angle,
)


def series_problem(
    series: Series, table: NetworkTable, position: np.ndarray, known: np.ndarray
) -> tuple[Problem, np.ndarray]:
    """The problem, and the observations whose rise differs between epochs.

    `position` places each slot among the parameters and then the `known` values. The one argument
    of the problem holds those values, and after them the rises. Its first group is the points.
    """
    count = len(table.values)
    rises = np.array([one.to_dh - one.from_dh for one in series.network.observations])
    varies, raised = np.zeros(count, bool), np.zeros(0, int)
    for epoch in {id(epoch.rises): epoch for epoch in series.epochs}.values():
        rows = series.row_of[epoch.columns]
        varies[rows] |= epoch.rises != rises[rows]
    slots = np.arange(table.size)
    points, others = slots[: table.coordinates].reshape(-1, 3), slots[table.coordinates :, None]
    groups = [Group(held, position[own], rows=count + own) for own in (points, others)]
    for stack in table.stacks:
        function, indices, constants = stack.function, position[stack.slots], stack.constants
        if function in RISING and varies[stack.observations].any():
            function, constants = _with_own_rise(function), constants[1:]
            indices = np.column_stack([indices, table.size + len(raised) + np.arange(len(indices))])
            raised = np.concatenate([raised, stack.observations])
        groups.append(Group(function, indices, constants, stack.observations))
    problem = Problem(
        groups,
        np.concatenate([table.values, np.full(table.size, np.nan)]),
        args=(np.concatenate([known, rises[raised]]),),
        period=np.concatenate([table.angular * math.tau, np.zeros(table.size)]),
    )
    return problem, raised


def held(p: Array) -> Array:
    return p


@cache
def _with_own_rise(function: Callable[..., Any]) -> Callable[..., Any]:
    def raised(p: Array, *constants: Array) -> Any:
        return function(p[:-1], p[-1], *constants)

    return raised
