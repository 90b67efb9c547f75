"""`design`: analyses a planned network, searches for a better one, and judges that."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jadjust.engine import reliability
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError, listing
from jadjust.network.adjustment.result import Adjustment, adjust
from jadjust.network.model.data import Correlated, Observation
from jadjust.network.network import Network
from jadjust.network.problem.planning import without_errors
from jadjust.studies.design import space
from jadjust.studies.design.analysis import Preanalysis
from jadjust.studies.design.items import field_items
from jadjust.studies.design.result import Design, Rounds
from jadjust.studies.design.search import FLOOR_SLACK, BestPlan, PlanSearch
from jadjust.studies.progress import reporter

_PLAN_NOTE = (
    "A plan: the values are computed from the coordinates, not measured. Each sigma is that of "
    "the mean of the repetitions that extern names."
)


def design(
    network: Network,
    *,
    budget: int | None = None,
    move: Mapping[str, ArrayLike] | None = None,
    criterion: Literal["A", "D", "worst"] = "A",
    targets: Iterable[str] | None = None,
    min_redundancy: float = 0.0,
    min_repetitions: int = 1,
    max_repetitions: int | None = None,
    whole_sets: bool = False,
    per_observation: bool = False,
    min_sight: float | None = None,
    free: bool = False,
    alpha: float = reliability.ALPHA,
    power: float = reliability.POWER,
    progress: bool = False,
) -> Design:
    """Predict a planned network's precision; with a `budget` or points to `move`, improve it.

    Args:
        network: It needs sigmas and approximate coordinates, but no measured values.
        budget: The number of sightings in all. One yields the direction, zenith angle and distance
            from a set-up to a target, and an angle takes two. Any other observation, such as a
            levelled line or a vector's component, counts as one. n repetitions divide a sigma
            by √n.
        move: For each point that may move, a radius around its place or a box
            (xmin, xmax, ymin, ymax).
        criterion: What is made small: "A", the root mean square of the targets' point errors;
            "D", the mean semi-axis of their joint ellipsoid; or the "worst" point error.
        targets: The points that count. By default all adjusted ones.
        min_redundancy: No observation's redundancy may fall below this.
        min_repetitions: Of each observation. With 0, the plan may do without some.
        max_repetitions: Of each observation.
        whole_sets: Whether the sightings of a set of directions are repeated together.
        per_observation: Whether each observation of a sighting costs one, and is repeated on its
            own, as when angles and distances are measured with different instruments.
        min_sight: The metres that the sights of moving points keep. By default 10, or the
            shortest of those sights if that is less.
        free: Whether a network that lacks a datum gets the minimum-norm one.
        alpha: The size of the tests for detectable biases and displacements.
        power: The probability with which the tests find them.
        progress: Whether to show a bar.

    Returns:
        A `Design`. If it has not `succeeded`, a `NotConvergedWarning` says why.

    Raises:
        InputError: If the settings contradict each other or the network.
        NotSolvedError: If the network, or the best plan, does not determine the targets.

    Example:
        >>> import jadjust as ja
        >>> network = ja.Network()
        >>> _ = network.add_point("T", 0, 0, adj="xy")
        >>> for name, x, y, sigma in [("A", 100, 0, 0.001), ("B", 0, 100, 0.003)]:
        ...     _ = network.add_point(name, x, y, fix="xy")
        ...     _ = network.observe("distance", name, "T", sigma=sigma)
        >>> result = ja.design(network, budget=16)
        >>> result.repetitions.tolist(), round(result.after.figures.A, 5)
        ([4, 12], 0.001)

    Reference: Grafarend and Sansò (1985), Optimization and design of geodetic networks. Places
    are its first-order design, and repetitions its second-order design.
    """
    if not isinstance(network, Network):
        raise InputError("design takes a Network; read one with jadjust.read(path, planned=True)")
    limits = min_redundancy, min_repetitions, max_repetitions, min_sight, whole_sets
    request = space.Request(budget, criterion, move or {}, targets, *limits, per_observation)
    reliability.noncentrality(alpha, power)  # refuses bad values before any work
    adjusted = partial(adjust, free=free, alpha=alpha, power=power)
    readings = [one.value for one in network.observations]
    network = without_errors(network, free)
    first = adjusted(network)
    prepared, notes = first.layout, list(first.notes)
    before = Preanalysis(first, space.target_names(prepared, targets))
    checked = first.columns["redundancy"] > 0
    if min_redundancy and not checked.all():
        unchecked = [network.observations[index].label for index in prepared.rows[~checked]]
        notes.append(
            f"nothing checks {listing(unchecked)}, so no plan gives them redundancy; "
            "add observations"
        )

    repetitions = (prepared.row_of >= 0).astype(int)
    items = field_items(prepared.network, prepared.rows.tolist(), readings, per_observation)
    groups = space.repetition_groups(prepared, items, whole_sets)
    repeated = np.zeros(len(repetitions), dtype=bool)
    repeated[prepared.rows] = groups.of_row < len(groups.costs)
    items = [item for item in items if repeated[item.observations[0]]]
    if (usable := space.usable_budget(request, groups)) != budget:
        notes.append(
            f"max_repetitions lets the plan spend only {usable} of the budget of {budget}, "
            "because one sighting yields several observations; raise it to spend the rest"
        )
    best = None
    if budget is not None or move:
        with reporter(progress, None, " plans") as report:
            within = replace(request, budget=usable)
            best = PlanSearch(prepared, within, groups, before.targets, checked, report).run()
        repetitions[prepared.rows] = best.repetitions
    plan = without_errors(_plan(network, repetitions, best.places if best else {}), free)
    after = _analysed(plan, adjusted, before, notes) if best else None

    given = np.flatnonzero(repetitions) if after else np.arange(len(repetitions))
    status, advice = _verdict(after or before, given, prepared.rows[checked], request, best)
    if advice:
        warnings.warn(advice, NotConvergedWarning, stacklevel=2)
    spent = sum(item.cost * int(repetitions[item.observations[0]]) for item in items)
    relaxed = best.relaxed if best and budget else None
    even = None
    if usable and repeated[prepared.rows].all() and (size := getattr(before.figures, criterion)):
        even = size * math.sqrt(groups.costs.sum() / usable)
    rounds = _rounds(network, repeated, groups, usable or 0, adjusted, before, criterion)
    outcome = repetitions, spent, relaxed, even, status, advice, notes, rounds, items
    return Design(request, before, after, plan, *outcome)


def _rounds(
    network: Network,
    repeated: np.ndarray,
    groups: space.RepetitionGroups,
    budget: int,
    adjusted: Callable[[Network], Adjustment],
    before: Preanalysis,
    criterion: str,
) -> Rounds | None:
    """They are analysed anew, not scaled: observed coordinates gain nothing from a round."""
    if not (count := groups.rounds(budget)):
        return None
    repetitions = np.where(repeated, count, before.adjustment.layout.row_of >= 0)
    figures = Preanalysis(adjusted(_plan(network, repetitions, {})), before.targets).figures
    spent = count * int(groups.costs.sum())
    return Rounds(count, spent, getattr(figures, criterion), figures.min_redundancy)


def _analysed(
    plan: Network, adjusted: Callable[[Network], Adjustment], before: Preanalysis, notes: list[str]
) -> Preanalysis:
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
    best: BestPlan | None,
) -> tuple[str, str]:
    """`given` maps the observations of `last` to those of the given network."""
    result, floor = last.adjustment, request.min_redundancy
    rows, redundancy = result.layout.rows, result.columns["redundancy"]
    weak = np.isin(given[rows], guarded) & (redundancy < floor - FLOOR_SLACK)
    if weak.any():
        labels = [result.network.observations[index].label for index in rows[weak]]
        return "limits-not-met", (
            f"the redundancy of {listing(labels, 3)} stays below {floor:g}, down to "
            f"{redundancy[weak].min():.5f} (the mean of all is {redundancy.mean():.3f}); "
            "lower the floor, raise the budget or add observations"
        )
    if best is None:
        return "analysed", ""
    if best.too_close:
        return "limits-not-met", "some sight stays shorter than min_sight; widen the bounds"
    if not best.settled:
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
    plan = replace(network, points=points, observations=observations, correlated=correlated)
    return replace(plan, description=description, notes=[])


def _repeated(one: Observation, count: int) -> Observation:
    if one.kind in ("x", "y", "z"):
        return one
    extern = f"{one.extern or ''} repetitions={count}".strip()
    return replace(one, sigma=one.sigma / math.sqrt(count), extern=extern)
