"""Adds a later survey to a finished network adjustment, sequentially and by the points' names."""

import warnings
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import jax
import numpy as np

from jadjust.arrays import PyTree, Values
from jadjust.engine.problem.capture import released
from jadjust.engine.problem.definition import Group, Problem
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.sequential import recursion
from jadjust.engine.sequential.state import SequentialState, sequential
from jadjust.errors import InputError, listing
from jadjust.linalg.updates import Method
from jadjust.network.adjustment.result import Adjustment
from jadjust.network.model.data import Point
from jadjust.network.model.slips.review import reviewed
from jadjust.network.model.table import NetworkTable
from jadjust.network.network import Network
from jadjust.network.problem.definition import covariance_blocks, lay_out
from jadjust.network.starts import approximation
from jadjust.network.starts.solver import computed_places

# The way to a parameter through the state's dicts, such as ("points", "P1", "x").
KeyPath = tuple[str, ...]


class SequentialOptions(TypedDict, total=False):
    """The keyword arguments of `ja.sequential`."""

    method: Method
    prior_variance: PyTree
    gate: float | None
    linearizer: Linearizer | None


def extend(
    earlier: Adjustment | SequentialState, network: Network, **options: Unpack[SequentialOptions]
) -> SequentialState:
    """Add the observations and the new points of `network`, without the earlier observations.

    Args:
        earlier: A result of `ja.adjust`, or of this function.
        network: The later survey. It declares its new points, and the fixed ones that it uses.
        **options: Those of `ja.sequential`, if `earlier` is a result of `ja.adjust`.

    Returns:
        A state with the parameters `params["points"][name][axis]`, `params["orientations"]` and
        `params["unknowns"]`. Its covariance follows their sorted keys.

    Raises:
        InputError: The frames differ, or a point is undeclared or has no start.

    Example:
        >>> import jadjust as ja
        >>> first, later = ja.Network(), ja.Network()
        >>> first.add_point("A", z=100.0, fix="z")
        >>> first.add_point("B", adj="z")
        >>> for rise in (1.001, 0.999):
        ...     _ = first.observe("dh", "A", "B", value=rise, sigma=0.001)
        >>> later.add_point("C", adj="z")
        >>> _ = later.observe("dh", "B", "C", value=0.5, sigma=0.001)
        >>> round(float(ja.extend(ja.adjust(first), later).params["points"]["C"]["z"]), 4)
        101.5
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
    points = _points(network, earlier.params.get("points", {}))
    table = NetworkTable(replace(network, points=points))
    meant, notes = reviewed(table.network, computed_places)
    for note in notes.values():
        warnings.warn(note, stacklevel=2)
    table = table if meant is table.network else NetworkTable(meant)
    usable = np.ones(len(table.values), bool)
    in_use = table.slots_in_use(usable) > 0
    _refuse(table, in_use & ~table.fixed & ~table.adjusted, "declare it, as fixed or as adjusted")
    values = approximation.start_values(table, usable, table.given, False)
    _refuse(table, in_use & np.isnan(values), "give approximate coordinates, or more observations")
    later = lay_out(table, usable, approximation.oriented(table, usable, values), None)

    paths = _paths(table, later.slots, len(earlier.params.get("orientations", {})))
    known = set(_order(earlier.params))
    new = {p: v for p, v in zip(paths, later.start.tolist(), strict=True) if p not in known}
    state = earlier.extend(_nested(new)) if new else earlier
    order = {path: number for number, path in enumerate(_order(state.params))}
    # The same groups, with indices into the state's parameters, which the fixed values follow.
    own = released(later.problem)
    place = np.array([*map(order.__getitem__, paths), *(len(order) + np.arange(len(own.args[0])))])
    parts = (own.structure.functions, own.structure.indices, own.constants, own.structure.rows)
    groups = [Group(f, place[i], c, rows) for f, i, c, rows in zip(*parts, strict=True)]
    blocks = covariance_blocks(table, usable)
    precision = {"sigma": own.sigma} if blocks is None else {"covariance": blocks}
    args = own.args if len(own.args[0]) else ()
    return state.update(Problem(groups, own.observed, **precision, args=args, period=own.period))


def _named(result: Adjustment, options: SequentialOptions) -> SequentialState:
    """The state that continues `result`, with its parameters in dicts by name."""
    state = sequential(result.fit, **options)
    paths = _paths(result.layout.table, result.layout.slots, 0)
    params = _nested(dict(zip(paths, np.asarray(state.params), strict=True)))
    place = {path: number for number, path in enumerate(paths)}
    order = [place[path] for path in _order(params)]
    covariance = np.asarray(result.fit.covariance())[np.ix_(order, order)]
    return replace(state, params=params, packed=recursion.factor_of(covariance, state.method))


def _points(network: Network, adjusted: dict[str, dict[str, Values]]) -> dict[str, Point]:
    """The declared points, and all earlier ones at their present coordinates."""
    points = dict(network.points)
    for name, values in adjusted.items():
        point = points.get(name, Point(name))
        if set(values) & set(point.fixed):
            raise InputError(f"point {name} was adjusted before, so it cannot be fixed now")
        x, y, z = (float(values[a]) if a in values else getattr(point, a) for a in "xyz")
        axes = "".join(sorted({*point.adjusted, *values}))
        points[name] = replace(point, x=x, y=y, z=z, adjusted=axes)
    return points


def _paths(table: NetworkTable, slots: np.ndarray, earlier_setups: int) -> list[KeyPath]:
    paths: list[KeyPath] = [("points", name, axis) for name in table.names for axis in "xyz"]
    setups = enumerate(table.setups, earlier_setups + 1)
    paths += [("orientations", f"{number} at {station}") for number, (station, _) in setups]
    paths += [("unknowns", name) for name in table.extras]
    return [paths[slot] for slot in slots.tolist()]


def _order(params: PyTree) -> list[KeyPath]:
    return [tuple(key.key for key in path) for path, _ in jax.tree.leaves_with_path(params)]


def _nested(values: dict[KeyPath, float]) -> PyTree:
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
