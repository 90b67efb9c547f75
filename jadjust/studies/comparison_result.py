"""The result of `compare`, as JSON and as a table."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

FORMAT, VERSION = "jadjust-compare", 1


@dataclass(frozen=True)
class Row:
    """One method. Errors are the largest over the parameters; for a network, the coordinates."""

    method: str
    damping: bool
    status: str
    iterations: int
    evaluations: int  # of the whole model; one with Autodiff includes its derivatives
    seconds: float  # of one solution, once compiled
    order: float | None  # None where no run took three shrinking steps above the rounding
    error: float | None  # the distance from the minimum; None if it is not finite
    error_sigmas: float | None
    # For each distance: the share of the starts that converged, and that did so to the minimum.
    converged: list[float]
    at_minimum: list[float]
    # For each iteration: `cost`, `step`, `secant_step`, `evaluations`, `error`, `error_sigmas`.
    history: dict[str, list[float | None]]


@dataclass(frozen=True, repr=False)
class Comparison:
    """`rows` holds one `Row` for each method; `comparison["secant"]` finds one by name."""

    rows: list[Row]
    source: str | None
    observations: int
    parameters: int
    chi_square: float  # at the minimum
    reference: str  # the method that found the minimum
    unit: str | None  # of errors: "m", or None for the parameters' own
    distances: list[float]
    distance_unit: str  # "m", "sigma" or "scale"
    starts: int  # at each distance
    seed: int
    notes: list[str]

    def __getitem__(self, method: str) -> Row:
        return {row.method: row for row in self.rows}[method]

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust compare --json` writes."""
        fields = asdict(self)
        rows = fields.pop("rows")
        return {"format": FORMAT, "version": VERSION, **fields, "rows": rows}

    def _repr_html_(self) -> str | None:
        from jadjust.report.views import notebook

        return notebook(self)

    def __repr__(self) -> str:
        factor, unit = (1e3, " mm") if self.unit == "m" else (1.0, "")
        header = ["method", "status", "iterations", "evaluations", "time ms", "order"]
        cells = [
            [
                *(row.method, row.status, str(row.iterations), str(row.evaluations)),
                f"{1e3 * row.seconds:.1f}",
                "-" if row.order is None else f"{row.order:.1f}",
                "-" if row.error is None else f"{factor * row.error:.1e}",
                "-" if row.error_sigmas is None else f"{row.error_sigmas:.1e}",
            ]
            for row in self.rows
        ]
        lines = [
            f"{self.observations} observations, {self.parameters} unknowns. The minimum, found by "
            f"{self.reference}, has chi-square {self.chi_square:.6g}.",
            "",
            *_table([[*header, f"error{unit}", "in sigmas"], *cells], 2),
        ]
        if self.starts:
            shares = [[row.method, *(f"{s:.0%}" for s in row.at_minimum)] for row in self.rows]
            lines += [
                "",
                f"Share of {self.starts} scattered starts that converge to within one sigma of the "
                "minimum",
                "",
                *_table([[f"scatter ({self.distance_unit})", *self._labels()], *shares], 1),
            ]
        if undamped := [row.method for row in self.rows if not row.damping]:
            lines += ["", f"Without damping: {', '.join(undamped)}."]
        return "\n".join([*lines, *self.notes])

    def _labels(self) -> list[str]:
        return [f"{distance:g}" for distance in self.distances]


def _table(cells: Sequence[Sequence[str]], left: int) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "".join(
            f"  {cell:{'<' if k < left else '>'}{width}}"
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    ]
