"""The result of `design`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jadjust.network.adjustment.document import conventions
from jadjust.network.network import Network
from jadjust.report.displayed import Displayed
from jadjust.studies.design.analysis import Preanalysis
from jadjust.studies.design.items import Item
from jadjust.studies.design.space import Request

FORMAT, VERSION = "jadjust-design", 1


class Rounds(NamedTuple):
    """The most equal rounds of the given network that the budget pays for.

    Attributes:
        repetitions: Of every observation.
        spent: What they cost.
        criterion: What they reach, in metres.
        min_redundancy: The least of any observation.
    """

    repetitions: int
    spent: int
    criterion: float
    min_redundancy: float


@dataclass(eq=False, repr=False)
class Design(Displayed):
    """The result of `design`. `print` gives the report.

    Attributes:
        request: The settings.
        before: The pre-analysis of the network as given.
        after: That of `plan`; None if there was no budget and no point to move.
        plan: The planned network, with the sigma of the mean of each observation's repetitions.
        repetitions: A count for each of the given observations. `plan` lacks those with 0.
        spent: What the plan costs, in sightings and other measurements, as the budget counts.
        relaxed: The criterion that fractional repetitions reached; None without a budget.
        even: The criterion with the budget spread evenly over the given network.
        status: "analysed", "optimised", "not-settled" or "limits-not-met".
        advice: What to do about the last two.
        notes: What else the user should know.
        rounds: Equal rounds within the budget; None if it does not pay for one.
        items: What is repeated as one, such as a sighting: its `observations` and its `cost`.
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
    rounds: Rounds | None = None
    items: list[Item] = field(default_factory=list)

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
            "per_observation": bool(request.per_observation),
            "spent": self.spent,
            "relaxed": self.relaxed,
            "even": self.even,
            "rounds": self.rounds._asdict() if self.rounds else None,
            "moves": [self._move(name) for name in request.move],
            "repetitions": self.repetitions.tolist(),
            "items": [self._item(item) for item in self.items],
            "before": self.before.to_dict(),
            "after": after,
        }

    def _item(self, item: Item) -> dict[str, object]:
        given = self.before.adjustment.network.observations
        members = [given[index] for index in item.observations]
        names = list(dict.fromkeys(name for one in members for name in one.points))
        return {
            "from": names[0] if names else None,
            "to": names[1:],
            "setup": next((one.setup for one in members if one.setup is not None), None),
            "kinds": list(dict.fromkeys(one.kind for one in members)),
            "observations": list(item.observations),
            "cost": item.cost,
            "sighted": item.sighted,
            "repetitions": int(self.repetitions[item.observations[0]]),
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
