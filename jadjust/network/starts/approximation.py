"""Start values for every slot: coordinates, orientations and extra unknowns."""

import math
from dataclasses import replace

import numpy as np

from jadjust.network.model import equations
from jadjust.network.model.misclosures import median_angles
from jadjust.network.model.table import NetworkTable
from jadjust.network.starts.solver import start_coordinates

_COINCIDENT = 1e-6  # metres; a shorter sight has no direction
_TELLING_SINE = 0.1  # an angle with a smaller sine is nearly its own mirror image
_FITTING_ANGLE, _CLEAR_MAJORITY = 0.05, 4  # radians that rough coordinates allow; votes to one
_LEAST_SCATTER = 100.0  # metres, so that arbitrary places stay apart where few are known

_TURNS = (*equations.DIRECTIONS, equations.angle)
_DISTANCES = (equations.distance, equations.corrected_distance)
_ZENITH_ANGLES = (
    equations.zenith_angle,
    equations.refracted_zenith_angle,
    equations.tilted_zenith_angle,
)
_NEEDS_PLAN_LENGTH = (*_TURNS, equations.azimuth, *_DISTANCES, *_ZENITH_ANGLES)
_NEEDS_LENGTH = (equations.slope_distance, equations.corrected_slope_distance)


def start_values(
    table: NetworkTable, usable: np.ndarray, given: np.ndarray, free: bool
) -> np.ndarray:
    """`given`, with the missing coordinates computed. Those that cannot be stay NaN."""
    wanted = (table.slots_in_use(usable) > 0) & np.isnan(given)
    if not wanted.any():
        return given.copy()
    values = _computed(table, given, free)
    # Datum points without coordinates ask for a local frame, as --free does.
    if not free and (wanted & table.marked & np.isnan(values)).any():
        values = _computed(table, values, free=True)
    return values


def _computed(table: NetworkTable, given: np.ndarray, free: bool) -> np.ndarray:
    network = table.network
    points = dict(network.points)
    changed = np.isnan(given) != np.isnan(table.given)
    for number in np.unique(np.flatnonzero(changed) // 3).tolist():
        x, y, z = (None if math.isnan(v) else v for v in given[3 * number :][:3].tolist())
        points[table.names[number]] = replace(points[table.names[number]], x=x, y=y, z=z)
    found = start_coordinates(replace(network, points=points), free=free)
    values = np.full(table.size, np.nan)
    for name, coordinates in found.items():
        for axis, value in coordinates.items():
            values[3 * table.numbers[name] + "xyz".index(axis)] = value
    return np.where(np.isnan(given) & table.adjusted & np.isfinite(values), values, given)


def coincident_sights(table: NetworkTable, usable: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows of (observation, point, point) for sights that have no length, and so no direction."""
    positions = values[: table.coordinates].reshape(-1, 3)
    found = [np.zeros((0, 3), dtype=int)]
    for stack in table.stacks:
        if stack.function not in _NEEDS_PLAN_LENGTH + _NEEDS_LENGTH:
            continue
        station, *targets = (numbers for _, numbers in stack.plan_ends())
        for target in targets:
            line = positions[target] - positions[station]
            length = np.hypot(line[:, 0], line[:, 1])
            if stack.function in _NEEDS_LENGTH:
                length = np.hypot(length, line[:, 2] + stack.constants[0])
            short = (length < _COINCIDENT) & usable[stack.observations]
            found.append(np.column_stack([stack.observations, station, target])[short])
    return np.concatenate(found)


def mirrored(table: NetworkTable, usable: np.ndarray) -> bool:
    """Whether the angles clearly fit the mirror image of the given coordinates, and not them."""
    drawn, measured = [np.zeros(0)], [np.zeros(0)]
    for stack in table.stacks:
        if stack.function not in _TURNS:
            continue
        known = ~np.isnan(table.given[stack.slots]).any(axis=1)
        stack = stack.select(usable[stack.observations] & known)
        values = table.values[stack.observations]
        if stack.function is equations.angle:
            x, y, x_back, y_back, x_fore, y_fore = table.given[stack.slots].T
            drawn.append(np.arctan2(y_fore - y, x_fore - x) - np.arctan2(y_back - y, x_back - x))
            measured.append(values)
        else:
            bearings, sets = stack.bearings(table.given)
            order = np.argsort(sets, kind="stable")
            in_one_set = np.diff(sets[order]) == 0
            drawn.append(table.network.frame.turn * np.diff(bearings[order])[in_one_set])
            measured.append(np.diff(values[order])[in_one_set])
    turns, angles = table.network.frame.turn * np.concatenate(drawn), np.concatenate(measured)
    telling = np.abs(np.sin(angles)) > _TELLING_SINE
    as_stated, opposite = (
        np.count_nonzero(np.cos(sense * turns - angles)[telling] > math.cos(_FITTING_ANGLE))
        for sense in (1, -1)
    )
    return bool(opposite > max(_CLEAR_MAJORITY * as_stated, telling.sum() / 2, 1))


def scattered(table: NetworkTable, values: np.ndarray) -> np.ndarray:
    """`values` with arbitrary places for the missing coordinates.

    They are no use as starts, but they show what the observations could determine.
    """
    filled = values.copy()
    random = np.random.default_rng(0)
    for column in filled[: table.coordinates].reshape(-1, 3).T:
        if not (missing := np.isnan(column)).any():
            continue
        known = column[~missing] if not missing.all() else np.zeros(1)
        reach = max(np.ptp(known) / 2, _LEAST_SCATTER)
        column[missing] = np.median(known) + random.uniform(-reach, reach, missing.sum())
    return filled


def oriented(table: NetworkTable, usable: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` with each orientation set to the median of what its directions say."""
    values = values.copy()
    for stack in table.stacks:
        if stack.function not in equations.DIRECTIONS or not usable[stack.observations].any():
            continue
        stack = stack.select(usable[stack.observations])
        bearings, orientations = stack.bearings(values)
        slots, setup = np.unique(orientations, return_inverse=True)
        values[slots] = median_angles(bearings - table.values[stack.observations], setup)
    return values
