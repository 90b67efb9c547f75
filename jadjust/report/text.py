"""An adjustment as text: the verdict first, then the tables."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from jadjust.engine import reliability
from jadjust.engine.suspects import search_alpha
from jadjust.network.exclusions import by_reason, listing
from jadjust.network.frame import DEGREE, GON
from jadjust.network.model import ANGULAR_KINDS, Observation
from jadjust.network.quality import most_suspects

if TYPE_CHECKING:
    from jadjust.network.result import Adjustment

_SHORT = 10
_POINTS = 60
_WEAK = 0.1


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> list[str]:
    """Aligned lines. The first `left` columns are text, and a column with no entry is dropped."""
    cells = [list(header), *([printable(cell) for cell in row] for row in rows)]
    columns = [k for k in range(len(header)) if any(row[k] for row in cells[1:])]
    widths = {k: max(len(row[k]) for row in cells) for k in columns}
    return [
        "".join(
            f"  {row[k]:<{widths[k]}}" if k < left else f"  {row[k]:>{widths[k]}}" for k in columns
        ).rstrip()
        for row in cells
    ]


def printable(text: str) -> str:
    """Control characters in a user's names must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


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
    return "\n\n".join("\n".join(map(printable, lines)) for lines in sections if lines) + "\n"


def _number(value: float | None, decimals: int, unit: float = 1.0) -> str:
    return "" if value is None else f"{value / unit:z.{decimals}f}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _angle(value: float, unit: str) -> str:
    if unit != "dms":
        return _number(value, 5, GON) if unit == "gon" else _number(value, 6, DEGREE)
    minutes, hundredths = divmod(round(abs(value) / DEGREE * 360_000), 6000)
    return f"{'-' * (value < 0)}{minutes // 60}-{minutes % 60:02}-{hundredths / 100:05.2f}"


class _Report:
    def __init__(self, result: Adjustment, full: bool) -> None:
        self.result, self.full, self.network = result, full, result.network
        units = Counter(observation.unit for observation in self.network.observations)
        self.unit = max(("gon", "dms", "deg"), key=units.__getitem__)
        self.circle = ("gon", GON) if self.unit == "gon" else ("deg", DEGREE)

    def heading(self) -> list[str]:
        description = textwrap.shorten(self.network.description[:2000], 96, placeholder=" ...")
        return [line for line in (self.network.source, description) if line]

    def verdict(self) -> list[str]:
        result, layout = self.result, self.result.layout
        steps = _count(result.iterations, "iteration")
        lines = [
            f"Converged in {steps}."
            if result.converged
            else f"NOT CONVERGED ({result.status}) after {steps}: do not use these coordinates.",
            f"{_count(len(layout.rows), 'observation')}, {_count(len(layout.slots), 'unknown')}, "
            f"defect {result.defect}, {_count(result.dof, 'degree')} of freedom.",
        ]
        if result.defect:
            held = [point.id for point in result.points.values() if point.datum]
            lines.append(f"Datum: minimum norm over {listing(held)}.")
        if result.settings.robust_name:
            damped = int((result.columns["weight_factor"] < 0.5).sum())
            lines.append(
                f"Robust ({result.settings.robust_name}): {_count(damped, 'observation')} at less "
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
        weak = int((result.columns["redundancy"][used] < _WEAK).sum()) - unchecked
        if unchecked:
            lines.append(f"Nothing checks {_count(unchecked, 'observation')}.")
        if weak > 0:
            lines.append(
                f"Weakly checked (redundancy below {_WEAK}): {_count(weak, 'observation')}."
            )
        return lines

    def suspects(self) -> list[str]:
        result, given = self.result, self.network.observations
        sizes = np.abs(result.columns["standardized"])
        if np.isnan(sizes).all() and not result.suspects:
            return []
        alpha = search_alpha(result.settings.alpha, len(sizes))
        limit = f"critical |w| {reliability.w_critical(alpha):.2f} at alpha {alpha:.2g}"
        if not result.suspects:
            worst = given[result.layout.rows[np.nanargmax(sizes)]]
            return [f"No suspects ({limit}). Largest: {np.nanmax(sizes):.2f}, {worst.label}."]
        shown = result.suspects if self.full else result.suspects[:_SHORT]
        rows = [
            (
                str(rank),
                (observation := given[suspect.observation]).label,
                str(observation.line or ""),
                _number(suspect.standardized, 2),
                _number(suspect.tau, 2),
                self._small(suspect.blunder, observation),
                self._small(suspect.blunder_sigma, observation),
            )
            for rank, suspect in enumerate(shown, 1)
        ]
        lines = [f"Suspects, worst first ({limit}):"]
        lines += table(("", "observation", "line", "w", "tau", "blunder", "sigma"), rows, 2)
        lines += self._more(len(result.suspects) - len(shown))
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
                str(count),
                _number(redundancy, 2),
                _number(None if factor is None else math.sqrt(factor), 3),
            )
            for group, count, redundancy, factor in components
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
        rows = [
            (
                point.id,
                point.fixed,
                *(_number(value, 5) for value in point[1:4]),
                *(_number(value, 2, 1e-3) for value in point[4:9]),
                self._azimuth(point.major_angle),
            )
            for point in islice(points, None if self.full else _POINTS)
        ]
        if not rows:
            return []
        basis = "a posteriori" if self.result.aposteriori else "a priori"
        title = f"Points (m), with {basis} sigmas (mm)"
        if any(point.major is not None for point in points):
            title += f" and standard ellipses (mm, {self.circle[0]})"
        header = ("point", "fixed", "x", "y", "z", "sx", "sy", "sz", "major", "minor", "azimuth")
        return [f"{title}:", *table(header, rows, 2), *self._more(len(points) - len(rows))]

    def orientations(self) -> list[str]:
        like = Observation("direction", (), 0.0, 1.0)
        rows = [
            (station, _angle(value, self.unit), self._small(sigma, like))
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
                _angle(row.value, given.unit or self.unit)
                if self._angular(given)
                else _number(row.value, 5),
                self._small(row.sigma, given),
                self._small(row.residual, given),
                _number(row.redundancy, 3),
                _number(row.standardized, 2),
                _number(row.tau, 2),
                f"{row.weight_factor:.3g}" if robust else "",
                self._small(row.mdb, given),
                _number(row.effect, 2, 1e-3),
            )
            for row in self.result.each_observation()
        ]
        header = ("observation", "extern", "line", "value", "sigma", "residual", "r", "w", "tau")
        return ["Observations:", *table((*header, "weight", "mdb", "effect (mm)"), rows, 2)]

    def relative(self) -> list[str]:
        rows = [
            (*points, _number(major, 2, 1e-3), _number(minor, 2, 1e-3), self._azimuth(angle))
            for points, major, minor, angle in self.result.each_relative_ellipse()
        ]
        lines = table(("from", "to", "major", "minor", "azimuth"), rows, 2)
        return [f"Relative ellipses (mm, {self.circle[0]}):", *lines] if rows else []

    def _azimuth(self, angle: float | None) -> str:
        if angle is None:
            return ""
        frame = self.network.frame
        return _number((frame.x_azimuth + frame.turn * angle) % math.pi, 1, self.circle[1])

    def _angular(self, observation: Observation) -> bool:
        own = self.network.kinds.get(observation.kind)
        return own.angular if own else observation.kind in ANGULAR_KINDS

    def _small(self, value: float | None, observation: Observation) -> str:
        """A sigma or a residual, in the unit that surveyors give it in."""
        if value is None:
            return ""
        if not self._angular(observation):
            return f"{_number(value, 2, 1e-3)} mm"
        if (observation.unit or self.unit) == "gon":
            return f"{_number(value, 2, 1e-4 * GON)} cc"
        return f'{_number(value, 2, DEGREE / 3600)}"  '

    def _more(self, hidden: int) -> list[str]:
        return [f"  ... and {hidden} more; --full or --json shows all."] if hidden else []
