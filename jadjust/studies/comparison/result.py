"""The result of `compare`."""

from dataclasses import asdict, dataclass
from typing import Any

from jadjust.report.displayed import Displayed

FORMAT, VERSION = "jadjust-compare", 1


@dataclass(frozen=True)
class MethodResult:
    """How one method did. Errors are the largest over the parameters, or a network's coordinates.

    Attributes:
        method: Its name.
        damping: Whether it could use Levenberg-Marquardt damping.
        status: How its run from the given start ended, such as "converged".
        iterations: Of that run, rejected steps included.
        evaluations: Of the whole model. One with `Autodiff` includes its derivatives.
        seconds: Of one solution, once compiled.
        order: Of convergence; None where no run took three shrinking steps above the rounding.
        error: The final distance from the minimum; None if it is not finite.
        error_sigmas: The same in each parameter's sigma.
        converged: For each distance, the share of the scattered starts that converged.
        at_minimum: The share that did so within one sigma of the minimum.
        history: For each iteration its "cost", "step", "secant_step", "evaluations", "error" and
            "error_sigmas".
    """

    method: str
    damping: bool
    status: str
    iterations: int
    evaluations: int
    seconds: float
    order: float | None
    error: float | None
    error_sigmas: float | None
    converged: list[float]
    at_minimum: list[float]
    history: dict[str, list[float | None]]


@dataclass(frozen=True, repr=False)
class Comparison(Displayed):
    """The result of `compare`. `print` gives the table, and `comparison["secant"]` one row.

    Attributes:
        rows: A `MethodResult` for each method.
        source: The name of the network's file, if there is one.
        observations: Their number.
        parameters: Their number.
        chi_square: vᵀPv at the minimum.
        reference: The method that found the minimum.
        unit: Of errors: "m", or None for the parameters' own.
        distances: Those of the scattered starts, rising.
        distance_unit: "m", "sigma" or "scale".
        starts: Their number at each distance.
        seed: Of their scatter.
        notes: What the user should know, such as why a method was left out.
    """

    rows: list[MethodResult]
    source: str | None
    observations: int
    parameters: int
    chi_square: float
    reference: str
    unit: str | None
    distances: list[float]
    distance_unit: str
    starts: int
    seed: int
    notes: list[str]

    def __getitem__(self, method: str) -> MethodResult:
        return {row.method: row for row in self.rows}[method]

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust compare --json` writes."""
        fields = asdict(self)
        rows = fields.pop("rows")
        return {"format": FORMAT, "version": VERSION, **fields, "rows": rows}

    def __repr__(self) -> str:
        return str(self)
