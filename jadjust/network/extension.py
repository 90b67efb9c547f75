"""Adds a later survey to a finished network adjustment, sequentially and by the points' names."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jadjust.engine.problem.definition import Group, Problem
from jadjust.engine.sequential import recursion
from jadjust.engine.sequential.state import SequentialState, sequential
from jadjust.errors import InputError
from jadjust.network.adjustment.result import Adjustment
from jadjust.network.model.data import Point
from jadjust.network.model.exclusions import listing
from jadjust.network.model.table import NetworkTable
from jadjust.network.network import Network
from jadjust.network.problem.definition import covariance_blocks, lay_out
from jadjust.network.starts import approximation

Path = tuple[str, ...]


def extend(
    earlier: Adjustment | SequentialState, network: Network, **options: Any
) -> SequentialState:
    """Add the observations and the new points of `network`, without the earlier observations.

    `earlier` is a result of `ja.adjust`, which takes the options of `ja.sequential`, or of this
    function. `network` declares its new points, and the fixed ones that it uses. The state's
    parameters are `params["points"][name][axis]`, `["orientations"]` and `["unknowns"]`.
    """
    if isinstance(earlier, Adjustment):
        if (axes := earlier.network.frame.axes) != network.frame.axes:
            raise InputError(
                f"the result has the axes {axes}, but the later network {network.frame.axes}; "
                "give both the same frame"
            )
        earlier = _named(earlier, options)
    elif options or not isinstance(getattr(earlier, "params", None), dict):
        raise InputError("give a result of ja.adjust with any options, or of ja.extend with none")
    table = NetworkTable(
        replace(network, points=_points(network, earlier.params.get("points", {})))
    )
    usable = np.ones(len(table.values), bool)
    in_use = table.slots_in_use(usable) > 0
    _refuse(table, in_use & ~table.fixed & ~table.adjusted, "declare it, as fixed or as adjusted")
    values = approximation.start_values(table, usable, table.given, False)
    _refuse(table, in_use & np.isnan(values), "give approximate coordinates, or more observations")
    layout = lay_out(table, usable, approximation.oriented(table, usable, values), None)

    paths = _paths(table, layout.slots, len(earlier.params.get("orientations", {})))
    known = set(_order(earlier.params))
    new = {p: v for p, v in zip(paths, layout.start.tolist(), strict=True) if p not in known}
    state = earlier.extend(_nested(new)) if new else earlier
    order = {path: number for number, path in enumerate(_order(state.params))}
    own = layout.problem
    place = np.array([*map(order.__getitem__, paths), *(len(order) + np.arange(len(own.args[0])))])
    parts = (own.structure.functions, own.structure.indices, own.constants, own.structure.rows)
    groups = [Group(f, place[i], c, rows) for f, i, c, rows in zip(*parts, strict=True)]
    blocks = covariance_blocks(table, usable)
    precision = {"sigma": own.sigma} if blocks is None else {"covariance": blocks}
    args = own.args if len(own.args[0]) else ()
    return state.update(Problem(groups, own.observed, **precision, args=args, period=own.period))


def _named(result: Adjustment, options: dict[str, Any]) -> SequentialState:
    state = sequential(result.fit, **options)
    paths = _paths(result.layout.table, result.layout.slots, 0)
    params = _nested(dict(zip(paths, np.asarray(state.params), strict=True)))
    place = {path: number for number, path in enumerate(paths)}
    order = [place[path] for path in _order(params)]
    covariance = np.asarray(result.fit.covariance())[np.ix_(order, order)]
    return replace(state, params=params, packed=recursion.factor_of(covariance, state.method))


def _points(network: Network, adjusted: dict[str, dict[str, Any]]) -> dict[str, Point]:
    """The declared points, and all earlier ones at their present coordinates."""
    points = dict(network.points)
    for name, values in adjusted.items():
        point = points.get(name, Point(name))
        if set(values) & set(point.fixed):
            raise InputError(f"point {name} was adjusted before, so it cannot be fixed now")
        own: dict[str, Any] = {axis: float(value) for axis, value in values.items()}
        points[name] = replace(point, adjusted="".join(sorted({*point.adjusted, *own})), **own)
    return points


def _paths(table: NetworkTable, slots: np.ndarray, earlier_setups: int) -> list[Path]:
    paths: list[Path] = [("points", name, axis) for name in table.names for axis in "xyz"]
    setups = enumerate(table.setups, earlier_setups + 1)
    paths += [("orientations", f"{number} at {station}") for number, (station, _) in setups]
    paths += [("unknowns", name) for name in table.extras]
    return [paths[slot] for slot in slots.tolist()]


def _order(params: dict[str, Any]) -> list[Path]:
    return [tuple(key.key for key in path) for path, _ in jax.tree.leaves_with_path(params)]


def _nested(values: dict[Path, float]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for (*branches, leaf), value in values.items():
        node = tree
        for branch in branches:
            node = node.setdefault(branch, {})
        node[leaf] = np.array(value)
    return tree


def _refuse(table: NetworkTable, slots: np.ndarray, remedy: str) -> None:
    if slots.any():
        names = [table.names[number] for number in np.unique(np.flatnonzero(slots) // 3).tolist()]
        raise InputError(f"a coordinate of {listing(names)} is not known; {remedy}")
