"""The result of `compare`."""

from dataclasses import asdict, dataclass
from typing import Any

from jadjust.report.displayed import Displayed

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
class Comparison(Displayed):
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

    def __repr__(self) -> str:
        return str(self)
