"""Other starts for the points near a misfit, computed without some faults."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jadjust.network.adjustment.faults.model import HostModel
from jadjust.network.model import equations
from jadjust.network.model.data import NetworkData, Point
from jadjust.network.starts.approximation import oriented
from jadjust.network.starts.branches import placements

_MOST_POINTS = 20  # placed anew at once; a false minimum seldom holds more
# When a local frame is laid on the old one, fixed points count far more than the others.
_HELD_WEIGHT, _RELEASED_WEIGHT = 1e12, 1e6
_REWEIGHTINGS = 12  # enough for the points that did not move to outweigh those that did
_SAME_PLACE = 1e-4  # metres; below this a misfit no longer raises a point's weight
_HANDED = (*equations.DIRECTIONS, equations.angle, equations.azimuth)


def around(model: HostModel, points: Sequence[int]) -> list[int]:
    """The adjusted points that the fewest observations lead to from these."""
    adjusted = model.prepared.point_parameters.max(axis=1) >= 0
    found = dict.fromkeys(points)
    while adjusted[list(found)].sum() < _MOST_POINTS:
        before = len(found)
        found |= dict.fromkeys(model.points_of(model.rows_at(list(found))))
        if len(found) == before:
            break
    return [point for point in found if adjusted[point]][:_MOST_POINTS]


def restarts(
    model: HostModel, region: Sequence[int], faults: Sequence[int], near: np.ndarray
) -> Iterator[np.ndarray]:
    """Placements in which the points of `region` follow from the observations but the faults.

    All other points, and those that the observations leave open, stay as in `near`.
    """
    table, prepared = model.table, model.prepared
    usable = prepared.row_of >= 0
    usable[prepared.rows[[fault for fault in faults if fault < model.size]]] = False
    near = near.copy()
    targets = np.where(table.fixed, table.given, near)
    released, moving = np.zeros((2, table.size), dtype=bool)
    model.positions(moving)[list(region)] = prepared.point_parameters[list(region)] >= 0
    for fault in faults:
        if fault >= model.size:
            released[model.control[fault - model.size]] = True
    moving |= released
    near[~released] = targets[~released]
    network, numbers = _part(model, usable, moving, near)
    if not numbers:
        return
    old, is_moving = model.positions(near)[numbers], model.positions(moving)[numbers]
    held = np.isfinite(old) & ~is_moving
    # The user's approximate coordinates say best which mirror image is meant.
    hints = model.positions(np.where(np.isfinite(table.given), table.given, near))[numbers]
    weights = np.where(model.positions(released)[numbers], _RELEASED_WEIGHT, 1.0)
    weights = np.where(held, _HELD_WEIGHT, weights)
    for xyz in placements(network, hints):
        if held[:, 0].sum() < 2 and (prepared.defect or released.any()):
            xyz = _superposed(model, xyz, model.positions(targets)[numbers], weights)
        elif not held[:, 2].any():
            xyz[:, 2] += _mean(old[:, 2] - xyz[:, 2], weights[:, 2])
        values = near.copy()
        model.positions(values)[numbers] = np.where(is_moving & np.isfinite(xyz), xyz, old)
        yield oriented(table, usable, values)


def among_neighbours(model: HostModel, point: int, near: np.ndarray) -> Iterator[np.ndarray]:
    """Placements with this point a sight away from the middle of its neighbours, on each side."""
    neighbours = [other for other in model.points_of(model.rows_at([point])) if other != point]
    middle = model.positions(near)[neighbours or [point], :2].mean(axis=0)
    for way in (1, 0), (0, 1), (-1, 0), (0, -1):
        values = near.copy()
        model.positions(values)[point, :2] = middle + model.sight * np.array(way)
        yield oriented(model.table, model.prepared.row_of >= 0, values)


def shifts(model: HostModel, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """How each point lies against `reference`, apart from any motion of a free network."""
    xyz, old = model.positions(values), model.positions(reference)
    weights, moved = np.ones_like(xyz), xyz - old
    for _ in range(_REWEIGHTINGS if model.prepared.defect else 0):
        moved = _superposed(model, xyz, old, weights) - old
        weights = 1 / np.maximum(np.nan_to_num(np.abs(moved)), _SAME_PLACE)
        weights[:, :2] = weights[:, :2].min(axis=1, keepdims=True)
    return np.nan_to_num(moved)


def shifts_in_datum(model: HostModel, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The same in the minimum-norm datum, in which one datum point that moves shifts them all."""
    prepared, xyz, old = model.prepared, model.positions(values), model.positions(reference)
    if prepared.defect:
        weights = np.where(model.table.fixed, _HELD_WEIGHT, 1 / _RELEASED_WEIGHT)
        weights[prepared.slots[prepared.datum]] = 1.0
        xyz = _superposed(model, xyz, old, model.positions(weights))
    return np.nan_to_num(xyz - old)


def _part(
    model: HostModel, usable: np.ndarray, moving: np.ndarray, values: np.ndarray
) -> tuple[NetworkData, list[int]]:
    """The network of what bears on the moving slots, and the numbers of its points."""
    table = model.table
    wanted = table.observations_of(moving) & usable
    # The other directions of a set orient it.
    setups = table.mask(table.touched[wanted[table.touching]])
    setups[: table.coordinates] = setups[table.coordinates + len(table.setups) :] = False
    wanted |= table.observations_of(setups) & usable
    observations = [table.network.observations[index] for index in np.flatnonzero(wanted).tolist()]
    numbers = model.points_of(model.prepared.row_of[wanted])
    points = {}
    for number in numbers:
        own = zip(
            "xyz", model.positions(values)[number], model.positions(moving)[number], strict=True
        )
        held = {axis: float(v) for axis, v, moves in own if np.isfinite(v) and not moves}
        axes = "".join("xyz"[axis] for axis in np.flatnonzero(model.positions(moving)[number]))
        name = table.names[number]
        x, y, z = map(held.get, "xyz")
        points[name] = Point(name, x, y, z, fixed="".join(held), adjusted=axes)
    return replace(table.network, points=points, observations=observations, correlated=[]), numbers


def _superposed(
    model: HostModel, xyz: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`xyz` turned and shifted onto `target`; also mirrored, tilted or scaled if that is free."""
    functions = {stack.function for stack in model.prepared.stacks}
    dimensions = 3 if functions == {equations.slope_distance} else 2
    moved, source, goal = xyz.copy(), xyz[:, :dimensions], target[:, :dimensions]
    moved[:, 2] += _mean(target[:, 2] - xyz[:, 2], weights[:, 2])
    known = np.isfinite(source + goal).all(axis=1)
    if not known.any():
        return moved
    share = weights[known, 0] / weights[known, 0].sum()
    here, there = share @ source[known], share @ goal[known]
    legs = source[known] - here
    left, sizes, right = np.linalg.svd((legs.T * share) @ (goal[known] - there))
    if not functions.isdisjoint(_HANDED) and np.linalg.det(left @ right) < 0:
        left[:, -1], sizes[-1] = -left[:, -1], -sizes[-1]
    spread = share @ (legs**2).sum(axis=1)
    scale = sizes.sum() / spread if functions <= set(_HANDED) and spread else 1.0
    moved[:, :dimensions] = there + scale * (source - here) @ left @ right
    return moved


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    known = np.isfinite(values)
    return float(np.average(values[known], weights=weights[known])) if known.any() else 0.0
