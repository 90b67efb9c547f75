"""The order of work: heights, plane figures, figures in space, a search, and last a free frame."""

import math

import numpy as np

from jadjust.network.model.data import NetworkData
from jadjust.network.starts.figures.assembly import Assembly
from jadjust.network.starts.figures.attempts import best_assembly
from jadjust.network.starts.figures.hinges import with_hinges
from jadjust.network.starts.fitting.search import ClusterSearch
from jadjust.network.starts.geometry.figure import Geometry
from jadjust.network.starts.geometry.fix import Position
from jadjust.network.starts.geometry.plane import PlaneGeometry
from jadjust.network.starts.geometry.space import SpaceGeometry
from jadjust.network.starts.observed.heights import GIVEN, carry_heights
from jadjust.network.starts.observed.reduction import height_steps, lines_of, plane_ties
from jadjust.network.starts.observed.survey import Survey
from jadjust.network.starts.observed.ties import TieKind, Ties, connected

_FRAME_GAP = 100.0  # metres between parts that have no coordinates, to keep them apart on a map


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
    StartSolver(survey, free and not survey.skipped).run()
    if survey.skipped and survey.missing.any():
        strict, survey = survey, Survey(network, lenient=True)
        survey.fill(list(range(len(points))), strict.xyz)
        StartSolver(survey, free).run()
    survey.xyz[:, 1] *= network.frame.turn
    for (name, point), row in zip(points.items(), survey.xyz.tolist(), strict=False):
        computed = {
            axis: value
            for axis, value in zip("xyz", row, strict=True)
            if axis in point.adjusted and math.isfinite(value)
        }
        starts[name] = dict(sorted((computed | starts[name]).items()))
    return starts


class StartSolver:
    """Fills in `survey.xyz`. Each step may open the way for the others, so they take turns."""

    def __init__(self, survey: Survey, free: bool) -> None:
        self.survey = survey
        self._lines = lines_of(survey.ties)
        self._approximate = ~np.isnan(survey.xyz) & ~survey.fixed
        self._levels: list[float] = []
        self._datums: list[int] = []
        self._in_plane: Assembly[complex] | None = None
        self._in_space: Assembly[np.ndarray] | None = None
        self._steps = [self._plane, self._hinges, self._space, ClusterSearch(survey).run]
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
        steps = height_steps(self._lines, xyz)
        self._levels, self._datums = carry_heights(xyz[:, 2].tolist(), steps)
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
        best = best_assembly(geometry, places, rough & places.keys(), points)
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
            if size == 3 and not _may_tilt(survey, points, anchors):
                continue
            if anchors:
                shift = xyz[anchors[0], :size] - local[points.index(anchors[0])]
                local += np.nan_to_num(shift)
            elif not np.isnan(xyz[:, 0]).all():
                local[:, 0] += np.nanmax(xyz[:, 0]) + _FRAME_GAP - local[:, 0].min()
            survey.fill(points, local)
            anchors += points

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


def _may_tilt(survey: Survey, points: list[int], anchors: list[int]) -> bool:
    """Whether nothing but slope distances, and at most one height, bears on a figure in space."""
    ties = survey.ties.touching(set(points), lambda point: True)
    heights = [point for point in points if not np.isnan(survey.xyz[point, 2])]
    return all(tie.kind == TieKind.SLOPE for tie in ties) and set(heights) <= set(anchors)
