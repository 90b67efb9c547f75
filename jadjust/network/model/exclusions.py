"""The record of what an adjustment leaves out, and why."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jadjust.errors import listing
from jadjust.network.model.table import NetworkTable

# The wording of each part of a reason, with the points that it speaks of.
Causes = tuple[tuple[str, tuple[str, ...]], ...]


class Excluded(NamedTuple):
    """`type` is "observation", "point" or "unknown". `name` is a label, a point's id or a name.

    An observation has its index in the network as `observation`, and a point the `axes` left out.
    `causes` are the parts of `reason`, so that like ones can be told together.
    """

    type: str
    name: str
    reason: str
    axes: str | None = None
    observation: int | None = None
    line: int | None = None
    causes: Causes = ()

    @property
    def label(self) -> str:
        """What messages call it."""
        if self.type == "observation":
            return self.name
        return f"{self.type} {self.name}" + (f" ({self.axes})" if self.axes else "")


class Exclusions:
    """Keeps `usable`, a mask of the observations, and `lost`, one of the slots."""

    def __init__(self, table: NetworkTable) -> None:
        self.table = table
        self.usable = np.ones(len(table.values), dtype=bool)
        self.lost = np.zeros(table.size, dtype=bool)
        self.records: list[Excluded] = []

    def observation(self, index: int, reason: str, causes: Causes = ()) -> None:
        """Leave out the observation of this index, unless it is left out already."""
        if self.usable[index]:
            self.usable[index] = False
            left = self.table.network.observations[index]
            record = Excluded("observation", left.label, reason, observation=index, causes=causes)
            self.records.append(record._replace(line=left.line))

    def observations_touching(self, slots: np.ndarray, wording: Callable[[str, str], str]) -> None:
        """Leave out what touches these coordinates. `wording(point, axes)` is for `_worded`."""
        table = self.table
        hits = slots[table.touched] & self.usable[table.touching]
        touched: dict[int, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
        for index, slot in np.column_stack([table.touching[hits], table.touched[hits]]).tolist():
            touched[index][slot // 3].add(slot % 3)
        for index, points in sorted(touched.items()):
            causes: dict[str, tuple[str, ...]] = defaultdict(tuple)
            for point, axes in points.items():
                name = table.names[point]
                causes[wording(name, "".join("xyz"[axis] for axis in sorted(axes)))] += (name,)
            reason = "; ".join(_worded(*cause) for cause in causes.items())
            self.observation(index, reason, tuple(causes.items()))

    def coordinates(self, slots: np.ndarray, reason: str, consequence: str = "") -> None:
        """Leave out these coordinates, and with the reason `consequence` their observations."""
        table = self.table
        new = (slots & ~self.lost)[: table.coordinates].reshape(-1, 3)
        self.lost |= slots
        for number in np.flatnonzero(new.any(axis=1)).tolist():
            point = table.network.points[table.names[number]]
            axes = "".join(axis for axis, left in zip("xyz", new[number], strict=True) if left)
            self.records.append(Excluded("point", point.id, reason, axes, line=point.line))
        self.observations_touching(slots, lambda _, axes: f"{axes} of {{points}} {consequence}")


def by_reason(records: Sequence[Excluded], most: int = 12) -> list[str]:
    """One line for each kind of reason, with the things that it left out."""
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    counts: dict[str, int] = defaultdict(int)
    points: dict[str, dict[str, None]] = defaultdict(dict)
    for record in records:
        for wording, names in record.causes or [(record.reason, ())]:
            labels[wording][record.label] = None
            counts[wording] += 1
            points[wording].update(dict.fromkeys(names))
    lines = []
    for wording, count in counts.items():
        things = listing(labels[wording], 20)
        if points[wording]:
            things = things if count <= 2 else f"{count} observations"
            wording = _worded(wording, list(points[wording]))
        lines.append(f"{things}: {wording}")
    return lines if len(lines) <= most else [*lines[:most], f"and {len(lines) - most} more reasons"]


def _worded(wording: str, names: Sequence[str]) -> str:
    if len(names) == 1:
        return wording.format(points=f"point {names[0]}", be="is", need="needs")
    return wording.format(points=f"points {listing(names, 20)}", be="are", need="need")
