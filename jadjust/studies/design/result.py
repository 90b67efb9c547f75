"""The result of `design`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jadjust.network.adjustment.document import conventions
from jadjust.network.network import Network
from jadjust.report.displayed import Displayed
from jadjust.studies.design.analysis import Preanalysis
from jadjust.studies.design.space import Request

FORMAT, VERSION = "jadjust-design", 1


@dataclass(eq=False, repr=False)
class Design(Displayed):
    """The result of `design`. `print` gives the report.

    Attributes:
        request: The settings.
        before: The pre-analysis of the network as given.
        after: That of `plan`; None if there was no budget and no point to move.
        plan: The planned network, with the sigma of the mean of each observation's repetitions.
        repetitions: A count for each of the given observations. `plan` lacks those with 0.
        spent: The single measurements that the plan takes.
        relaxed: The criterion that fractional repetitions reached; None without a budget.
        even: The criterion with the budget spread evenly over the given network.
        status: "analysed", "optimised", "not-settled" or "limits-not-met".
        advice: What to do about the last two.
        notes: What else the user should know.
    """

    request: Request
    before: Preanalysis
    after: Preanalysis | None
    plan: Network
    repetitions: np.ndarray
    spent: int
    relaxed: float | None
    even: float | None
    status: str
    advice: str
    notes: list[str]

    def __repr__(self) -> str:
        name = self.request.criterion
        sizes = [getattr(part.figures, name) for part in (self.before, self.after) if part]
        told = " to ".join("unknown" if size is None else f"{1e3 * size:.3g} mm" for size in sizes)
        return f"<Design: {self.status}, criterion {name} {told}>"

    @property
    def succeeded(self) -> bool:
        """Whether the plan keeps its limits, and the search came to its end."""
        return self.status in ("analysed", "optimised")

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust design --json` writes."""
        adjustment, request = self.before.adjustment, self.request
        network = adjustment.network
        after = None if self.after is None else self.after.to_dict()
        if after is not None:
            given = np.flatnonzero(self.repetitions).tolist()
            for record in after["observations"] + after["excluded"]:
                if "observation" in record:
                    record["observation"] = index = given[record["observation"]]
                    record["repetitions"] = int(self.repetitions[index])
        return {
            "format": FORMAT,
            "version": VERSION,
            **conventions(network),
            "status": self.status,
            "advice": self.advice,
            "notes": list(self.notes),
            "confidence": network.confidence,
            "ellipse_scale": adjustment.ellipse_scale,
            "alpha": adjustment.settings.alpha,
            "power": adjustment.settings.power,
            "criterion": request.criterion,
            "targets": list(self.before.targets),
            "min_redundancy": request.min_redundancy,
            "budget": request.budget,
            "spent": self.spent,
            "relaxed": self.relaxed,
            "even": self.even,
            "moves": [self._move(name) for name in request.move],
            "repetitions": self.repetitions.tolist(),
            "before": self.before.to_dict(),
            "after": after,
        }

    def _move(self, name: str) -> dict[str, object]:
        old, new = self.before.adjustment.network.points[name], self.plan.points[name]
        numbers = np.asarray(self.request.move[name], float).ravel().tolist()
        return {
            "id": name,
            "from": [old.x, old.y],
            "to": [new.x, new.y],
            "radius": numbers[0] if len(numbers) == 1 else None,
            "box": numbers if len(numbers) == 4 else None,
        }
