"""An adjustment as text: the verdict first, then the tables."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from jadjust.engine import reliability
from jadjust.engine.quality.suspects import search_alpha
from jadjust.network.adjustment.quality import most_suspects
from jadjust.network.model.data import Observation
from jadjust.network.model.exclusions import by_reason, listing
from jadjust.report.terminal import cut, fixed, headline, joined, small, table
from jadjust.report.wording import BY_TAU, MM, WEAK, Units, count

if TYPE_CHECKING:
    from jadjust.network.adjustment.result import Adjustment

_SHORT = 10
_POINTS = 60


def summary(result: Adjustment, full: bool = False) -> str:
    """With `full`, no list is cut short, and every observation is shown."""
    report = _Report(result, full)
    sections = [
        report.heading(),
        report.verdict(),
        report.suspects(),
        report.left_out(),
        report.groups(),
        report.unknowns(),
        report.points(),
        *((report.orientations(), report.observations(), report.relative()) if full else ()),
    ]
    return joined(sections)


class _Report:
    def __init__(self, result: Adjustment, full: bool) -> None:
        self.result, self.full, self.network = result, full, result.network
        frame, seen = self.network.frame, Counter(one.unit for one in self.network.observations)
        angular = [name for name, kind in self.network.kinds.items() if kind.angular]
        self.each = {unit: Units(frame, unit, angular) for unit in ("gon", "dms", "deg")}
        self.units = self.each[max(self.each, key=seen.__getitem__)]

    def heading(self) -> list[str]:
        return [*filter(None, [self.network.source]), *headline(self.network.description)]

    def verdict(self) -> list[str]:
        result, layout = self.result, self.result.layout
        steps = count(result.iterations, "iteration")
        lines = [
            f"Converged in {steps}."
            if result.converged
            else f"NOT CONVERGED ({result.status}) after {steps}: do not use these coordinates.",
            f"{count(len(layout.rows), 'observation')}, {count(len(layout.slots), 'unknown')}, "
            f"defect {result.defect}, {count(result.dof, 'degree')} of freedom.",
        ]
        if result.defect:
            held = [point.id for point in result.points.values() if point.datum]
            lines.append(f"Datum: minimum norm over {listing(held)}.")
        if result.settings.robust_name:
            damped = int((result.columns["weight_factor"] < 0.5).sum())
            lines.append(
                f"Robust ({result.settings.robust_name}): {count(damped, 'observation')} at less "
                "than half weight. All figures use the final weights."
            )
        if result.settings.scale_groups:
            lines.append("Each group's sigmas were rescaled to fit its residuals.")
        if (test := result.global_test) is None:
            return [*lines, "No redundancy: nothing checks the observations."]
        outcome = "passed"
        if not test.passed:
            size = "larger" if test.variance_factor > test.upper else "smaller"
            outcome = f"FAILED, the residuals are {size} than the sigmas allow"
        lines += [
            f"Global test at {100 * test.confidence:g}%: {outcome}.",
            f"  Chi-square {result.chi_square:.6g}; estimated over stated sigma "
            f"{math.sqrt(test.variance_factor):.3f}, "
            f"expected {math.sqrt(test.lower):.3f} to {math.sqrt(test.upper):.3f}.",
        ]
        used = result.columns["weight_factor"] > 0
        unchecked = int(np.isnan(result.columns["mdb"][used]).sum())
        weak = int((result.columns["redundancy"][used] < WEAK).sum()) - unchecked
        if unchecked:
            lines.append(f"Nothing checks {count(unchecked, 'observation')}.")
        if weak > 0:
            lines.append(f"Weakly checked (redundancy below {WEAK}): {count(weak, 'observation')}.")
        return lines

    def suspects(self) -> list[str]:
        result, given = self.result, self.network.observations
        sizes = np.abs(result.columns["standardized"])
        if np.isnan(sizes).all() and not result.suspects:
            return []
        alpha = search_alpha(result.settings.alpha, len(sizes))
        critical = reliability.w_critical(alpha)
        limit = f"critical |w| {critical:.2f} at alpha {alpha:.2g}"
        if not result.suspects:
            worst = given[result.layout.rows[np.nanargmax(sizes)]]
            return [f"No suspects ({limit}). Largest: {np.nanmax(sizes):.2f}, {worst.label}."]
        shown, rest = cut(result.suspects, _SHORT, self.full)
        rows = [
            (
                str(rank),
                (observation := given[suspect.observation]).label,
                str(observation.line or ""),
                fixed(suspect.standardized, 2),
                fixed(suspect.tau, 2),
                self._small(suspect.blunder, observation),
                self._small(suspect.blunder_sigma, observation),
            )
            for rank, suspect in enumerate(shown, 1)
        ]
        lines = [f"Suspects, worst first ({limit}):"]
        lines += table(("", "observation", "line", "w", "tau", "blunder", "sigma"), rows, 2)
        lines += rest
        if any(abs(suspect.standardized) < critical for suspect in shown):
            lines.append(f"  {BY_TAU}")
        for rank, suspect in enumerate(shown, 1):
            if suspect.rivals:
                rivals = listing([given[index].label for index in suspect.rivals], 3)
                lines.append(f"  Suspect {rank} cannot be told from: {rivals}.")
        if len(result.suspects) == most_suspects(len(sizes)) and not result.settings.robust_name:
            lines.append("  The search stopped at its limit; there may be more.")
        if len(result.suspects) > _SHORT and not result.settings.scale_groups:
            lines.append("  So many may mean that the sigmas are too small; try --scale-groups.")
        if (chance := alpha * np.isfinite(sizes).sum()) >= 0.5:
            lines.append(f"  About {chance:.0f} would be listed by chance alone.")
        return lines

    def left_out(self) -> list[str]:
        excluded = self.result.excluded
        if not excluded:
            return []
        if self.full:
            lines = [
                f"{record.label}{f' (line {record.line})' if record.line else ''}: {record.reason}"
                for record in excluded
            ]
        else:
            lines = by_reason(excluded)
        return [f"Left out ({len(excluded)}):", *(f"  {line}" for line in lines)]

    def groups(self) -> list[str]:
        components = self.result.variance_components
        if len(components) < 2 or not self.result.dof:
            return []
        rows = [
            (
                group,
                str(size),
                fixed(redundancy, 2),
                fixed(None if factor is None else math.sqrt(factor), 3),
            )
            for group, size, redundancy, factor in components
        ]
        header = ("group", "observations", "redundancy", "estimated over stated sigma")
        return ["Variance components:", *table(header, rows)]

    def unknowns(self) -> list[str]:
        rows = [
            (name, f"{value:.8g}", f"{sigma:.3g}")
            for name, (value, sigma) in self.result.unknowns.items()
        ]
        return ["Unknowns:", *table(("name", "value", "sigma"), rows)] if rows else []

    def points(self) -> list[str]:
        parameters, numbers = self.result.layout.point_parameters, self.result.layout.table.numbers
        adjusted = parameters.max(axis=1) >= 0
        points = [p for p in self.result.points.values() if self.full or adjusted[numbers[p.id]]]
        shown, rest = cut(points, _POINTS, self.full)
        rows = [
            (
                point.id,
                point.fixed,
                *(fixed(value, 5) for value in point[1:4]),
                *(fixed(value, 2, MM) for value in point[4:9]),
                self._azimuth(point.major_angle),
            )
            for point in shown
        ]
        if not rows:
            return []
        basis = "a posteriori" if self.result.aposteriori else "a priori"
        title = f"Points (m), with {basis} sigmas (mm)"
        if any(point.major is not None for point in points):
            title += f" and standard ellipses (mm, {self.units.circle})"
        header = ("point", "fixed", "x", "y", "z", "sx", "sy", "sz", "major", "minor", "azimuth")
        return [f"{title}:", *table(header, rows, 2), *rest]

    def orientations(self) -> list[str]:
        rows = [
            (station, self.units.value("direction", value), small(sigma, "direction", self.units))
            for station, _, value, sigma in self.result.orientations
        ]
        header = ("station", "from +x", "sigma")
        return ["Orientations:", *table(header, rows)] if rows else []

    def observations(self) -> list[str]:
        robust = self.result.settings.robust_name is not None
        rows = [
            (
                (given := self.network.observations[row.observation]).label,
                given.extern or "",
                str(given.line or ""),
                self._units(given).value(given.kind, row.value),
                self._small(row.sigma, given),
                self._small(row.residual, given),
                fixed(row.redundancy, 3),
                fixed(row.standardized, 2),
                fixed(row.tau, 2),
                f"{row.weight_factor:.3g}" if robust else "",
                self._small(row.mdb, given),
                fixed(row.effect, 2, MM),
            )
            for row in self.result.each_observation()
        ]
        header = ("observation", "extern", "line", "value", "sigma", "residual", "r", "w", "tau")
        return ["Observations:", *table((*header, "weight", "mdb", "effect (mm)"), rows, 2)]

    def relative(self) -> list[str]:
        rows = [
            (*points, fixed(major, 2, MM), fixed(minor, 2, MM), self._azimuth(angle))
            for points, major, minor, angle in self.result.each_relative_ellipse()
        ]
        lines = table(("from", "to", "major", "minor", "azimuth"), rows, 2)
        return [f"Relative ellipses (mm, {self.units.circle}):", *lines] if rows else []

    def _azimuth(self, angle: float | None) -> str:
        return fixed(self.units.azimuth(angle), 1)

    def _units(self, observation: Observation) -> Units:
        """An angle keeps the unit that it was given in."""
        return self.each.get(observation.unit or "", self.units)

    def _small(self, value: float | None, observation: Observation) -> str:
        return small(value, observation.kind, self._units(observation))
