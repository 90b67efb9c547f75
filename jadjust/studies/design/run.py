"""Network design: pre-analysis, and the search for repetitions and places."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jadjust.engine import reliability
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.network.adjustment.document import conventions
from jadjust.network.adjustment.result import adjust
from jadjust.network.model.data import Correlated, Observation
from jadjust.network.model.exclusions import listing
from jadjust.network.network import Network
from jadjust.network.problem.planning import without_errors
from jadjust.report.displayed import Displayed
from jadjust.studies.design import space
from jadjust.studies.design.analysis import Preanalysis
from jadjust.studies.design.search import Found, Search

FORMAT, VERSION = "jadjust-design", 1
_PLAN_NOTE = (
    "A plan: the values are computed from the coordinates, not measured. Each sigma is that of "
    "the mean of the repetitions that extern names."
)
# What rounding in the search may leave of a redundancy below its floor.
_FLOOR_SLACK = 1e-5


@dataclass(eq=False, repr=False)
class Design(Displayed):
    """`before` is the network as given. `after` is that of `plan`, if anything could be changed.

    `repetitions` has a count for each of the given observations; `plan` lacks those with 0.
    `relaxed` is the criterion that fractional repetitions reached, and `even` what the budget
    gives if it is spread evenly over the given network. `status` is "analysed", "optimised",
    "not-settled" or "limits-not-met"; `advice` explains the last two.
    """

    request: space.Request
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
            "budget": None if request.budget is None else int(request.budget),
            "spent": self.spent,
            "relaxed": self.relaxed,
            "even": self.even,
            "moves": [self._move(name, bounds) for name, bounds in request.move.items()],
            "repetitions": self.repetitions.tolist(),
            "before": self.before.to_dict(),
            "after": after,
        }

    def _move(self, name: str, bounds: Any) -> dict[str, Any]:
        old, new = self.before.adjustment.network.points[name], self.plan.points[name]
        numbers = np.asarray(bounds, float).ravel().tolist()
        return {
            "id": name,
            "from": [old.x, old.y],
            "to": [new.x, new.y],
            "radius": numbers[0] if len(numbers) == 1 else None,
            "box": numbers if len(numbers) == 4 else None,
        }


def design(
    network: Network,
    *,
    budget: int | None = None,
    move: Mapping[str, Any] | None = None,
    criterion: str = "A",
    targets: Iterable[str] | None = None,
    min_redundancy: float = 0.0,
    min_repetitions: int = 1,
    max_repetitions: int | None = None,
    whole_sets: bool = False,
    min_sight: float | None = None,
    free: bool = False,
    alpha: float = reliability.ALPHA,
    power: float = reliability.POWER,
    progress: bool = False,
) -> Design:
    """Predict a planned network's precision; with a `budget` or points to `move`, improve it.

    `budget` is the number of single measurements in all; n repetitions divide a sigma by √n.
    With `whole_sets`, the directions of a set are repeated together. `move` gives points a radius
    around their place, or a box (xmin, xmax, ymin, ymax); their sights keep `min_sight` metres.
    `criterion` is "A", "D" or "worst", taken over `targets` (by default all adjusted points).
    No observation's redundancy may fall below `min_redundancy`. Measured values are not needed.
    """
    if not isinstance(network, Network):
        raise InputError("design takes a Network; read one with jadjust.read(path, planned=True)")
    limits = min_redundancy, min_repetitions, max_repetitions, min_sight, whole_sets
    request = space.Request(budget, criterion, move or {}, targets, *limits)
    reliability.noncentrality(alpha, power)
    adjusted = partial(adjust, free=free, alpha=alpha, power=power)
    first = adjusted(without_errors(network, free))
    layout, notes = first.layout, list(first.notes)
    before = Preanalysis(first, space.target_names(layout, targets))
    checked = first.columns["redundancy"] > 0
    if min_redundancy and not checked.all():
        unchecked = [network.observations[index].label for index in layout.rows[~checked]]
        notes.append(
            f"nothing checks {listing(unchecked)}, so no plan gives them redundancy; "
            "add observations"
        )

    repetitions = (layout.row_of >= 0).astype(int)
    units = space.units(layout, request)
    after = found = even = None
    if budget is not None or move:
        from tqdm import tqdm

        with tqdm(
            desc="design", unit=" plans", leave=False, disable=None if progress else True
        ) as bar:
            found = Search(layout, request, before.targets, checked, bar.update).run()
        repetitions[layout.rows] = found.repetitions
    places = {name: found.values[3 * layout.table.numbers[name] :][:2] for name in move or ()}  # type: ignore[union-attr]
    plan = without_errors(_plan(first.network, repetitions, places), free)
    if found is not None:
        after = _analysed(plan, adjusted, before, notes)
        figure = getattr(before.figures, criterion)
        if budget and figure and units.costs.sum() == len(layout.rows):
            even = figure * math.sqrt(len(layout.rows) / budget)

    last = after or before
    given = np.flatnonzero(repetitions) if after else np.arange(len(repetitions))
    status, advice = _verdict(last, given, layout.rows[checked], request, found)
    if advice:
        warnings.warn(advice, NotConvergedWarning, stacklevel=2)
    spent = int(repetitions[layout.rows][units.of_row < len(units.costs)].sum())
    relaxed = found.relaxed if found and budget else None
    return Design(
        request, before, after, plan, repetitions, spent, relaxed, even, status, advice, notes
    )


def _analysed(plan: Network, adjusted: Any, before: Preanalysis, notes: list[str]) -> Preanalysis:
    """The plan is judged as any network is, not by the search's own figures."""
    problem = "with whole repetitions the budget does not determine every target; raise it"
    try:
        result = adjusted(plan)
    except NotSolvedError as error:
        raise NotSolvedError(f"{problem}, or raise min_repetitions ({error})") from None
    lost = set(before.adjustment.layout.coordinates) - set(result.layout.coordinates)
    names = sorted({name for name, _ in lost})
    if set(names) & set(before.targets) or result.defect > before.adjustment.defect:
        raise NotSolvedError(f"{problem}, or raise min_repetitions")
    if names:
        notes.append(f"the plan does without {listing(names)}; name them as targets to keep them")
    return Preanalysis(result, before.targets)


def _verdict(
    last: Preanalysis,
    given: np.ndarray,
    guarded: np.ndarray,
    request: space.Request,
    found: Found | None,
) -> tuple[str, str]:
    """`given` maps the observations of `last` to those of the given network."""
    result, floor = last.adjustment, request.min_redundancy
    rows, redundancy = result.layout.rows, result.columns["redundancy"]
    weak = np.isin(given[rows], guarded) & (redundancy < floor - _FLOOR_SLACK)
    if weak.any():
        labels = [result.network.observations[index].label for index in rows[weak]]
        return "limits-not-met", (
            f"the redundancy of {listing(labels, 3)} stays below {floor:g}, down to "
            f"{redundancy[weak].min():.5f} (the mean of all is {redundancy.mean():.3f}); "
            "lower the floor, raise the budget or add observations"
        )
    if found is None:
        return "analysed", ""
    if found.too_close:
        return "limits-not-met", "some sight stays shorter than min_sight; widen the bounds"
    if not found.settled:
        return "not-settled", "the search was still improving; the plan holds, but is not the best"
    return "optimised", ""


def _plan(network: Network, repetitions: np.ndarray, places: dict[str, np.ndarray]) -> Network:
    points = dict(network.points)
    for name, (x, y) in places.items():
        points[name] = replace(points[name], x=float(x), y=float(y))
    observations = [
        _repeated(one, count)
        for one, count in zip(network.observations, repetitions.tolist(), strict=True)
        if count
    ]
    kept_before: np.ndarray = np.cumsum(repetitions > 0) - (repetitions > 0)
    correlated = []
    for block in network.correlated:
        counts = repetitions[block.first : block.rows.stop]
        if (kept := counts > 0).sum() > 1:
            covariance = block.covariance[np.ix_(kept, kept)] / counts.max()
            correlated.append(Correlated(int(kept_before[block.first]), covariance))
    description = f"{network.description.removesuffix(_PLAN_NOTE).strip()}\n{_PLAN_NOTE}".strip()
    return replace(
        network,
        points=points,
        observations=observations,
        correlated=correlated,
        description=description,
        notes=[],
    )


def _repeated(one: Observation, count: int) -> Observation:
    if one.kind in ("x", "y", "z"):
        return one
    extern = f"{one.extern or ''} repetitions={count}".strip()
    return replace(one, sigma=one.sigma / math.sqrt(count), extern=extern)
