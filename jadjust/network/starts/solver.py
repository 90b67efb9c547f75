"""The order of work: heights, plane figures, figures in space, a search, and last a free frame."""

import numpy as np

from jadjust.network.starts.assembly import Assembly
from jadjust.network.starts.attempts import best_assembly
from jadjust.network.starts.figure import Figure, Geometry
from jadjust.network.starts.heights import GIVEN, carry_heights
from jadjust.network.starts.hinges import with_hinges
from jadjust.network.starts.plane import Plane
from jadjust.network.starts.reduction import height_steps, lines_of, plane_ties
from jadjust.network.starts.search import Search
from jadjust.network.starts.space import Space
from jadjust.network.starts.survey import Survey
from jadjust.network.starts.ties import DZ, SLOPE, ZENITH, Ties


class Solver:
    """Fills in `survey.xyz`. Each step may open the way for the others, so they take turns."""

    def __init__(self, survey: Survey, free: bool) -> None:
        self.survey = survey
        self._lines = lines_of(survey.ties)
        self._approximate = ~np.isnan(survey.xyz) & ~survey.fixed
        self._levels: list[float] = []
        self._datums: list[int] = []
        self._assemblies: dict[int, Assembly] = {}
        self._steps = [self._plane, self._hinges, self._space, Search(survey).run]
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
        self._assemblies.clear()
        if self.survey.missing[:, :2].any():
            lines = plane_ties(self._lines, self._levels, self._datums)
            ties = Ties(len(self._levels), lines, self.survey.ties.bundles)
            self._assemblies[2] = self._assemble(Plane(ties))

    def _hinges(self) -> None:
        if 2 in self._assemblies and (ties := with_hinges(self._assemblies[2])):
            self._assemble(Plane(ties))

    def _space(self) -> None:
        if any(tie.kind == SLOPE for tie in self.survey.ties.lines):
            self._assemblies[3] = self._assemble(Space(self.survey.ties))

    def _assemble(self, geometry: Geometry) -> Assembly:
        xyz, size = self.survey.xyz, geometry.dimensions
        known = np.flatnonzero(~np.isnan(xyz[:, :size]).any(axis=1)).tolist()
        points = np.flatnonzero(self.survey.missing[:, :size].any(axis=1)).tolist()
        places = dict(zip(known, geometry.positions(xyz[known]), strict=True))
        rough = set(np.flatnonzero(self._approximate[:, :size].any(axis=1)).tolist())
        best = best_assembly(geometry, places, rough & places.keys(), points)
        self.survey.fill(
            list(best.main.at), geometry.coordinates(best.main, best.main.at)[:, :size]
        )
        return best

    def _local_frames(self) -> None:
        """Give each part with at most one placed point the frame of its largest figure."""
        survey, xyz = self.survey, self.survey.xyz
        parts = survey.ties.parts(range(len(xyz)))
        part_of = {point: number for number, part in enumerate(parts) for point in part}
        placed = [[point for point in part if not np.isnan(xyz[point, 0])] for part in parts]
        figures = [
            (assembly.geometry, figure)
            for assembly in self._assemblies.values()
            for figure in assembly.loose
        ]
        for geometry, figure in sorted(figures, key=lambda pair: -len(pair[1].at)):
            points, size = list(figure.at), geometry.dimensions
            anchors = placed[part_of[points[0]]]
            if len(anchors) > 1 or not figure.at.keys() >= set(anchors):
                continue
            if size == 3 and not _may_tilt(survey, figure, anchors):
                continue
            local = geometry.coordinates(figure, points)[:, :size]
            if anchors:
                shift = xyz[anchors[0], :size] - local[points.index(anchors[0])]
                local += np.nan_to_num(shift)
            elif not np.isnan(xyz[:, 0]).all():
                local[:, 0] += np.nanmax(xyz[:, 0]) + 100.0 - local[:, 0].min()
            survey.fill(points, local)
            anchors += points

    def _local_heights(self) -> None:
        """Set one height to zero in each part whose heights hang on nothing."""
        xyz = self.survey.xyz
        lines = [tie for tie in self.survey.ties.lines if tie.kind in (DZ, SLOPE, ZENITH)]
        ties = Ties(len(xyz), lines, [])
        sizes = np.bincount(np.add(self._datums, 1))
        for part in ties.parts(tie.a for tie in lines):
            if np.isnan(xyz[part, 2]).all():
                xyz[max(part, key=lambda point: (sizes[self._datums[point] + 1], -point)), 2] = 0.0


def _may_tilt(survey: Survey, figure: Figure, anchors: list[int]) -> bool:
    """Whether nothing but slope distances, and at most one height, bears on a figure in space."""
    ties = survey.ties.touching(figure.at, lambda point: True)
    heights = [point for point in figure.at if not np.isnan(survey.xyz[point, 2])]
    return all(tie.kind == SLOPE for tie in ties) and set(heights) <= set(anchors)
