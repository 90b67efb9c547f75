"""The order of work: heights, plane figures, figures in space, a search, and last a free frame."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice

import numpy as np

from jadjust.network.model.data import NetworkData
from jadjust.network.model.misclosures import Places
from jadjust.network.starts.assembly import Assembly, best_assembly, with_hinges
from jadjust.network.starts.figure import Geometry, Position
from jadjust.network.starts.fitting import FROM_AFAR, Misfit, cauchy_loss
from jadjust.network.starts.plane import PlaneGeometry
from jadjust.network.starts.reduction import GIVEN, carry_heights, lines_of, plane_ties
from jadjust.network.starts.space import SpaceGeometry
from jadjust.network.starts.ties import Survey, Tie, TieKind, Ties, connected, reached
from jadjust.network.starts.tolerances import CONFIRMING_STARTS, MARGIN

_FRAME_GAP = 100.0  # metres between parts that have no coordinates, to keep them apart on a map

_STARTS, _START_SPREAD = 96, (0.2, 1.5)  # of the search, with sigmas as shares of the cluster
_MAX_POINTS, _MAX_TIES = 14, 300  # random starts seldom find the solution of a larger cluster
_PRUNINGS = 8  # rounds of dropping loose ends, each of which may leave another
# As shares of the cluster's size. Any angle fits a point on its target, or one far away.
_ON_TARGET, _FAR_AWAY = 1e-4, 1e3
_POOR_FIT, _SAME_PLACE = 0.02, 2e-3  # likewise: a median misclosure, and a scatter of solutions
_MAX_FAILURES = 24  # searching is slow, and an undetermined network would ask for it everywhere
_AXES = {TieKind.SLOPE: (0, 1, 2), TieKind.ZENITH: (0, 1, 2), TieKind.DZ: (2,)}  # else x and y


def computed_places(network: NetworkData) -> Places:
    """The given coordinates and the start coordinates, if need be in a local frame."""
    found = start_coordinates(network, free=True, thorough=False)
    return {name: [known.get(axis, math.nan) for axis in "xyz"] for name, known in found.items()}


def start_coordinates(
    network: NetworkData, free: bool = False, thorough: bool = True
) -> dict[str, dict[str, float]]:
    """For each point, the coordinates that are given or can be computed, in the file's axes.

    Given coordinates come back unchanged. One that the observations leave open, or for which
    they allow two values, is absent. With `free`, a part of the network with too few given
    coordinates to place it gets a local frame, and a local zero of height. Unless `thorough`, a
    figure that misfits is not built again without each sight, which can take seconds.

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
    StartSolver(survey, free and not survey.skipped, thorough).run()
    if survey.skipped and survey.missing.any():
        strict, survey = survey, Survey(network, lenient=True)
        survey.fill(list(range(len(points))), strict.xyz)
        StartSolver(survey, free, thorough).run()
    survey.xyz[:, 1] *= network.frame.turn
    for (name, point), row in zip(points.items(), survey.xyz.tolist(), strict=False):
        found = zip("xyz", row, strict=True)
        computed = {axis: v for axis, v in found if axis in point.adjusted and math.isfinite(v)}
        starts[name] = dict(sorted((computed | starts[name]).items()))
    return starts


class StartSolver:
    """Fills in `survey.xyz`. Each step may open the way for the others, so they take turns."""

    def __init__(self, survey: Survey, free: bool, thorough: bool) -> None:
        self.survey, self.thorough = survey, thorough
        self._lines = lines_of(survey.ties.lines)
        self._approximate = ~np.isnan(survey.xyz) & ~survey.fixed
        self._levels: list[float] = []
        self._datums: list[int] = []
        self._in_plane: Assembly[complex] | None = None
        self._in_space: Assembly[np.ndarray] | None = None
        self._search = _ClusterSearch(survey).run
        self._steps = [self._plane, self._hinges, self._space, self._search]
        if free:
            self._steps += [self._local_frames, self._local_heights]

    def run(self) -> None:
        step = 0
        while step < len(self._steps):
            if step == 0:
                self._heights()
            before = np.count_nonzero(self.survey.missing)
            if not before:
                return
            self._steps[step]()
            step = 0 if np.count_nonzero(self.survey.missing) < before else step + 1

    def _heights(self) -> None:
        xyz = self.survey.xyz
        self._levels, self._datums = carry_heights(self._lines, xyz)
        xyz[:, 2] = np.where(np.equal(self._datums, GIVEN), self._levels, np.nan)

    def _plane(self) -> None:
        self._in_plane = None
        if self.survey.missing[:, :2].any():
            lines = plane_ties(self._lines, self._levels, self._datums)
            ties = Ties(len(self._levels), lines, self.survey.ties.sets)
            self._in_plane = self._assemble(PlaneGeometry(ties))

    def _hinges(self) -> None:
        if self._in_plane and (ties := with_hinges(self._in_plane)):
            self._assemble(PlaneGeometry(ties))

    def _space(self) -> None:
        if any(tie.kind == TieKind.SLOPE for tie in self.survey.ties.lines):
            self._in_space = self._assemble(SpaceGeometry(self.survey.ties))

    def _assemble(self, geometry: Geometry[Position]) -> Assembly[Position]:
        xyz, size = self.survey.xyz, geometry.dimensions
        known = np.flatnonzero(~np.isnan(xyz[:, :size]).any(axis=1)).tolist()
        points = np.flatnonzero(self.survey.missing[:, :size].any(axis=1)).tolist()
        places = dict(zip(known, geometry.positions(xyz[known]), strict=True))
        rough = set(np.flatnonzero(self._approximate[:, :size].any(axis=1)).tolist())
        best = best_assembly(geometry, places, rough & places.keys(), points, self.thorough)
        self.survey.fill(list(best.main.at), best.main.coordinates(best.main.at)[:, :size])
        return best

    def _local_frames(self) -> None:
        """Give each part with at most one placed point the frame of its largest figure."""
        survey, xyz = self.survey, self.survey.xyz
        parts = connected(range(len(xyz)), survey.ties.neighbours)
        part_of = {point: number for number, part in enumerate(parts) for point in part}
        placed = [[point for point in part if not np.isnan(xyz[point, 0])] for part in parts]
        figures = [
            (list(figure.at), figure.coordinates(figure.at)[:, : figure.geometry.dimensions])
            for assembly in (self._in_plane, self._in_space)
            for figure in (assembly.loose if assembly else ())
        ]
        for points, local in sorted(figures, key=lambda figure: -len(figure[0])):
            anchors, size = placed[part_of[points[0]]], local.shape[1]
            if len(anchors) > 1 or not set(anchors) <= set(points):
                continue
            if size == 3 and not self._may_tilt(points, anchors):
                continue
            if anchors:
                shift = xyz[anchors[0], :size] - local[points.index(anchors[0])]
                local += np.nan_to_num(shift)
            elif not np.isnan(xyz[:, 0]).all():
                local[:, 0] += np.nanmax(xyz[:, 0]) + _FRAME_GAP - local[:, 0].min()
            survey.fill(points, local)
            anchors += points

    def _may_tilt(self, points: list[int], anchors: list[int]) -> bool:
        """Whether only slope distances, and at most one height, bear on a figure in space."""
        ties = self.survey.ties.touching(set(points), lambda point: True)
        heights = [point for point in points if not np.isnan(self.survey.xyz[point, 2])]
        return all(tie.kind == TieKind.SLOPE for tie in ties) and set(heights) <= set(anchors)

    def _local_heights(self) -> None:
        """Set one height to zero in each part whose heights hang on nothing."""
        xyz = self.survey.xyz
        kinds = (TieKind.DZ, TieKind.SLOPE, TieKind.ZENITH)
        lines = [tie for tie in self.survey.ties.lines if tie.kind in kinds]
        ties = Ties(len(xyz), lines, [])
        sizes = np.bincount(np.add(self._datums, 1))
        for part in connected((tie.a for tie in lines), ties.neighbours):
            if np.isnan(xyz[part, 2]).all():
                xyz[max(part, key=lambda point: (sizes[self._datums[point] + 1], -point)), 2] = 0.0


class _ClusterSearch:
    """The last resort: solves small clusters of unknown points together, from many random starts.

    A cluster is a connected part of the points that still lack coordinates. A coordinate is taken
    only if all the best solutions agree on it, so neither a mirror image nor a freedom that the
    ties leave is ever settled by chance.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._failed: set[frozenset[tuple[int, int]]] = set()

    def run(self) -> None:
        """Try each small cluster as a whole, and otherwise the surroundings of its points."""
        points = np.flatnonzero(self.survey.missing.any(axis=1)).tolist()
        links: dict[int, list[int]] = defaultdict(list)
        anchored = set()
        for tie in self._ties(points):
            ends = self._open_ends(tie)
            for end in ends:
                links[end] += ends
            if len(ends) < len(tie.ends):
                anchored.update(ends)
        for cluster in connected(list(links), links.__getitem__):
            if len(cluster) <= _MAX_POINTS and self._solve(cluster):
                continue
            for point in cluster:
                if len(self._failed) >= _MAX_FAILURES:
                    return
                if point in anchored and not self._solve([point]) and len(cluster) > _MAX_POINTS:
                    self._solve(list(islice(reached(point, links.__getitem__), _MAX_POINTS)))

    def _open_axes(self, tie: Tie, point: int) -> list[int]:
        return [a for a in _AXES.get(tie.kind, (0, 1)) if np.isnan(self.survey.xyz[point, a])]

    def _open_ends(self, tie: Tie) -> list[int]:
        return [end for end in tie.ends if self._open_axes(tie, end)]

    def _ties(self, points: Iterable[int]) -> list[Tie]:
        """The ties that involve no unknowns but those of `points`, less those of loose ends."""
        xyz, neighbours = self.survey.xyz, self.survey.ties.neighbours
        inside = {p for p in points if len(neighbours(p)) >= np.isnan(xyz[p, :2]).sum()}

        def usable(point: int) -> bool:
            return point in inside or not np.isnan(xyz[point]).all()

        for _ in range(_PRUNINGS):
            ties = self.survey.ties.touching(inside, usable)
            ties = [t for t in ties if (ends := self._open_ends(t)) and inside.issuperset(ends)]
            counts = Counter(end for tie in ties for end in self._open_ends(tie))
            loose = {p for p in inside if counts[p] < max(1, np.isnan(xyz[p, :2]).sum())}
            if not loose:
                break
            inside -= loose
        return ties

    def _solve(self, points: list[int]) -> bool:
        ties = self._ties(points)[:_MAX_TIES]
        ends = [(tie, end) for tie in ties for end in tie.ends]
        unknowns = frozenset((end, axis) for tie, end in ends for axis in self._open_axes(tie, end))
        if not ties or unknowns in self._failed or len(self._failed) >= _MAX_FAILURES:
            return False
        misfit = Misfit(ties)
        unknown = np.array([[(p, axis) in unknowns for axis in range(3)] for p in misfit.points])
        known = self.survey.xyz[misfit.points]
        floating = np.isnan(known[:, unknown.any(axis=0)]).all()
        if floating or (len(points) == 1 and len(ties) < len(unknowns)):
            return False
        found = _agreed(misfit, known, unknown)
        if np.isnan(found).all():
            self._failed.add(unknowns)
            return False
        self.survey.fill(misfit.points, found)
        return True


def _agreed(misfit: Misfit, known: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The unknown coordinates that the ties settle; NaN for all others."""
    given = np.ma.masked_invalid(known)
    centre = given.mean(axis=0).filled(0.0)
    lengths = misfit.value[np.isin(misfit.kind, (TieKind.LENGTH, TieKind.SLOPE))]
    size = max(given.ptp(axis=0).filled(0.0).max(), lengths.max(initial=0.0)) or 1.0
    random = np.random.default_rng(0)
    starts = random.normal(size=(_STARTS, unknown.sum()))
    starts *= random.uniform(*_START_SPREAD, (_STARTS, 1))
    xyz = misfit.fit((given - centre).filled(0.0), unknown, starts, FROM_AFAR, size)
    sound = (misfit.sights(xyz)[:, misfit.angular] > _ON_TARGET * size).all(axis=1)
    sound &= np.abs(xyz[:, unknown]).max(axis=1) < _FAR_AWAY * size
    if not sound.any():
        return np.full(known.shape, np.nan)
    return np.where(unknown, _common_to_best(misfit, xyz[sound], size) + centre, np.nan)


def _common_to_best(misfit: Misfit, xyz: np.ndarray, size: float) -> np.ndarray:
    """The best of the solutions `xyz`, with NaN wherever those that fit as well differ."""
    misclosures = misfit.misclosures(xyz)
    relative = np.abs(misclosures) / np.where(misfit.angular, 1.0, size)
    best = np.argmin((relative**2).sum(axis=1))
    costs = cauchy_loss(misclosures / misfit.tolerances(xyz[best]))
    equals = xyz[costs < costs[best] + MARGIN]
    if len(equals) < CONFIRMING_STARTS or np.median(relative[best]) > _POOR_FIT:
        return np.full_like(xyz[best], np.nan)
    settled = np.ptp(equals, axis=0) < _SAME_PLACE * size
    settled[:, :2] = settled[:, :2].all(axis=1, keepdims=True)
    return np.where(settled, xyz[best], np.nan)
