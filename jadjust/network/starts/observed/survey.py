"""Turns a network into ties and an array of the coordinates that are known so far."""

import math
import statistics
from collections import defaultdict

import numpy as np

from jadjust.network.model.data import NetworkData, Observation, Point
from jadjust.network.model.kinds import SHAPES
from jadjust.network.starts.observed.ties import Measured, Tie, TieKind, Ties, merged_sets, wrap

_LINES = {
    "distance": TieKind.LENGTH,
    "azimuth": TieKind.BEARING,
    "s-distance": TieKind.SLOPE,
    "z-angle": TieKind.ZENITH,
    "dx": TieKind.DX,
    "dy": TieKind.DY,
    "dh": TieKind.DZ,
    "dz": TieKind.DZ,
}


class Survey:
    """`xyz` is NaN where a coordinate is not known, and `wanted` marks what the adjustment uses.

    Observations that the adjustment cannot use are counted in `skipped`, unless `lenient`.
    """

    def __init__(self, network: NetworkData, lenient: bool = False) -> None:
        self.network, self.skipped = network, 0
        points = dict(network.points)
        self._axes = {name: set(point.fixed + point.adjusted) for name, point in points.items()}
        for observation in network.observations if lenient else ():
            shape = SHAPES.get(self._kind(observation) or "", ())
            for name, axes in zip(observation.points, shape, strict=False):
                points.setdefault(name, Point(name))
                self._axes.setdefault(name, set()).update(axes)
        self.index = {name: number for number, name in enumerate(points)}
        self.wanted = np.array([[a in axes for a in "xyz"] for axes in self._axes.values()], bool)
        self.fixed = np.array([[a in p.fixed for a in "xyz"] for p in points.values()], bool)
        self.xyz = np.array([(point.x, point.y, point.z) for point in points.values()], float)
        self.xyz[~self.wanted] = np.nan
        self._lines: list[Tie] = []
        self._sets: dict[int, dict[object, dict[int, list[Measured]]]] = defaultdict(dict)
        self._observed: dict[tuple[int, int], list[float]] = defaultdict(list)
        for observation in network.observations:
            self._add(observation)
        for place, values in self._observed.items():
            if math.isnan(self.xyz[place]):
                self.xyz[place] = statistics.median_low(values)
        self.xyz[:, 1] *= network.frame.turn
        sets = [one for a, own in self._sets.items() for one in merged_sets(a, list(own.values()))]
        self.ties = Ties(len(self.xyz), self._lines, sets)

    @property
    def missing(self) -> np.ndarray:
        return self.wanted & np.isnan(self.xyz)

    def fill(self, points: list[int], values: np.ndarray) -> None:
        """Record coordinates, from x on, where none are known yet."""
        old = self.xyz[points, : values.shape[1]]
        self.xyz[points, : values.shape[1]] = np.where(np.isnan(old), values, old)

    def _kind(self, observation: Observation) -> str | None:
        own = self.network.kinds.get(observation.kind)
        return own.like if own else observation.kind

    def _add(self, observation: Observation) -> None:
        kind, names = self._kind(observation), observation.points
        if kind is None or len(set(names)) < len(names):
            return
        for name, axes in zip(names, SHAPES[kind], strict=True):
            if name not in self._axes or not self._axes[name].issuperset(axes):
                self.skipped += 1
                return
        a, *others = [self.index[name] for name in names]
        value, sigma = observation.value, observation.sigma
        if kind == "direction":
            readings = self._sets[a].setdefault(("setup", observation.setup), {})
            readings.setdefault(others[0], []).append(Measured(value, sigma))
        elif kind == "angle":
            legs = {others[0]: [Measured(0.0, sigma)], others[1]: [Measured(value, sigma)]}
            self._sets[a][len(self._sets[a])] = legs
        elif kind in _LINES:
            if kind == "azimuth":
                value -= self.network.frame.x_azimuth
            elif kind == "dy":
                value *= self.network.frame.turn
            elif kind == "z-angle":
                value = abs(wrap(value))
            rise = observation.to_dh - observation.from_dh
            self._lines.append(Tie(_LINES[kind], a, others[0], value, sigma, rise))
        else:
            self._observed[a, "xyz".index(kind)].append(value)
