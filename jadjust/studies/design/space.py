"""What a design may change and what it aims at, checked and turned into arrays."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jadjust.engine.problem.definition import Datum
from jadjust.errors import InputError
from jadjust.network.problem.definition import NetworkProblem
from jadjust.studies.arguments import one_of, whole
from jadjust.studies.design.items import Item, tied_together

# The D criterion needs the dense covariance of its coordinates.
MOST_FOR_DETERMINANT = 2000
_USUAL_MIN_SIGHT = 10.0  # metres
_HELD = 1 - 1e-10  # a datum condition that lies this wholly among the targets holds them


@dataclass(frozen=True)
class Request:
    """The checked settings of `design`, which explains them."""

    budget: int | None
    criterion: str
    move: Mapping[str, ArrayLike]
    targets: Iterable[str] | None
    min_redundancy: float
    min_repetitions: int
    max_repetitions: int | None
    min_sight: float | None
    whole_sets: bool
    per_observation: bool = False

    def __post_init__(self) -> None:
        one_of("the criterion", self.criterion, "A", "D", "worst")
        if not 0 <= self.min_redundancy < 1:
            raise InputError(f"min_redundancy must be from 0 to below 1, not {self.min_redundancy}")
        if self.min_sight is not None and not 0 < self.min_sight < math.inf:
            raise InputError(f"min_sight must be a positive length, not {self.min_sight}")
        if not isinstance(self.move, Mapping):
            raise InputError('move must give each point its bounds, such as {"P4": 50.0}')
        whole("min_repetitions", self.min_repetitions, 0)
        for name, least in (("budget", 1), ("max_repetitions", max(self.min_repetitions, 1))):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole(name, value, least))
        limited = self.min_repetitions != 1 or self.max_repetitions or self.whole_sets
        if limited and self.budget is None:
            raise InputError("limits on repetitions and whole sets need a budget; give one")


class RepetitionGroups(NamedTuple):
    """Items that are repeated together form a group."""

    of_row: np.ndarray  # each row's group; `len(costs)` for a row that is never repeated
    costs: np.ndarray  # of one repetition of each

    def rounds(self, budget: int) -> int:
        """How often a budget can repeat everything."""
        return budget // int(self.costs.sum()) if budget else 0


class Regions(NamedTuple):
    """Where the movable points may go: a disc, or a box, around each centre."""

    slots: np.ndarray  # (s, 2): the table slots of x and y
    centre: np.ndarray  # (s, 2)
    reach: np.ndarray  # (s, 2)
    round: np.ndarray  # (s, 1)


def repetition_groups(
    prepared: NetworkProblem, items: list[Item], whole_sets: bool
) -> RepetitionGroups:
    """A correlated block, or a whole set, joins its items. Observed coordinates are in no group."""
    given = prepared.network.observations
    sets = defaultdict(list)
    for index, one in enumerate(given if whole_sets else ()):
        if one.kind == "direction":
            sets[one.points[0], one.setup].append(index)
    blocks = (block.rows for block in prepared.network.correlated)
    ties = [*(item.observations for item in items), *blocks, *sets.values()]
    labels = tied_together(len(given), ties)[prepared.rows]
    known = np.array([given[index].kind in ("x", "y", "z") for index in prepared.rows])
    repeatable = ~np.isin(labels, labels[known])
    distinct, numbers = np.unique(labels[repeatable], return_inverse=True)
    of_row = np.full(len(labels), len(distinct))
    of_row[repeatable] = numbers
    costs = np.zeros(len(distinct) + 1, dtype=int)
    firsts = prepared.row_of[[item.observations[0] for item in items]]
    np.add.at(costs, of_row[firsts], [item.cost for item in items])
    return RepetitionGroups(of_row, costs[:-1])


def usable_budget(request: Request, groups: RepetitionGroups) -> int | None:
    """The budget, or as much of it as `max_repetitions` lets a plan spend."""
    if (budget := request.budget) is None:
        return None
    cost, count = int(groups.costs.sum()), int((groups.of_row < len(groups.costs)).sum())
    if not count:
        raise InputError("the network has no observation that could be repeated")
    if budget < (least := request.min_repetitions * cost):
        angles = " (an angle takes two sightings, unless per_observation is set)" * (cost > count)
        raise InputError(
            f"a budget of {budget} is too small: one round costs {cost}{angles}, so at least "
            f"{request.min_repetitions} of each would need {least}; raise it, or lower "
            "min_repetitions"
        )
    if not (most := request.max_repetitions):
        return budget
    # A budget that would suit the count of observations is no mistake, so it is only cut.
    if budget > most * max(cost, count):
        raise InputError(
            f"a budget of {budget} cannot be spent: one round costs {cost}, so at most {most} of "
            f"each take {most * cost}; lower it, or raise max_repetitions"
        )
    return min(budget, most * cost)


def regions(prepared: NetworkProblem, move: Mapping[str, ArrayLike]) -> Regions:
    table, rows = prepared.table, []
    in_use = table.slots_in_use(prepared.row_of >= 0) > 0
    for name, bounds in move.items():
        if name not in prepared.network.points:
            raise InputError(f"the point {name} that may move is not in the network")
        slots = 3 * table.numbers[name] + np.arange(2)
        if not in_use[slots].all():
            raise InputError(f"no usable observation depends on x and y of {name}; do not move it")
        try:
            numbers = np.asarray(bounds, float).ravel()
        except (TypeError, ValueError):
            numbers = np.zeros(0)
        if np.isfinite(numbers).all() and numbers.size == 1 and numbers[0] > 0:
            rows.append([*slots, *prepared.values[slots], numbers[0], numbers[0], 1])
        elif np.isfinite(numbers).all() and numbers.size == 4 and np.diff(numbers)[::2].min() >= 0:
            low, high = numbers[::2], numbers[1::2]
            rows.append([*slots, *(low + high) / 2, *(high - low) / 2, 0])
        else:
            raise InputError(
                f"the bounds of {name} must be a positive radius, or xmin, xmax, ymin, ymax in "
                f"that order, not {bounds!r}"
            )
    found = np.array(rows, float).reshape(-1, 7)
    return Regions(found[:, :2].astype(int), found[:, 2:4], found[:, 4:6], found[:, 6:] > 0)


def sights(
    prepared: NetworkProblem, moving: np.ndarray, least: float | None
) -> tuple[np.ndarray, float]:
    """The slots (m, 2, 2) of the ends of each sight that may change, and its least length."""
    pairs = [np.zeros((0, 2), dtype=int)]
    for stack in prepared.stacks:
        ends = [numbers for _, numbers in stack.plan_ends()]
        pairs += [np.column_stack([ends[0], target]) for target in ends[1:]]
    joined = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    slots = 3 * joined[np.isin(3 * joined, moving).any(axis=1)][..., None] + np.arange(2)
    lengths = np.linalg.norm(np.diff(prepared.values[slots], axis=1), axis=2)
    return slots, least or float(lengths[lengths > 0].min(initial=_USUAL_MIN_SIGHT))


def target_names(prepared: NetworkProblem, targets: Iterable[str] | None) -> list[str]:
    adjusted = dict.fromkeys(name for name, _ in prepared.coordinates)
    if targets is None:
        targets = adjusted
    names = list(dict.fromkeys([targets] if isinstance(targets, str) else map(str, targets)))
    if not names:
        raise InputError("a design needs at least one adjusted point as a target")
    if stray := [name for name in names if name not in adjusted]:
        raise InputError(f"the target {stray[0]} is not an adjusted point of the network")
    return names


def target_parameters(prepared: NetworkProblem, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of x, y and z of each target, or -1; and the same as a list without the -1."""
    parameters = prepared.point_parameters[[prepared.table.numbers[name] for name in names]]
    return parameters, parameters[parameters >= 0]


def held_by_datum(datum: Datum | None, chosen: np.ndarray) -> np.ndarray:
    """An orthonormal basis, (k, d), of what the datum leaves without variance among `chosen`."""
    if datum is None:
        return np.zeros((len(chosen), 0))
    basis = np.linalg.qr(np.asarray(datum.matrix).T)[0][chosen]
    vectors, shares, _ = np.linalg.svd(basis, full_matrices=False)
    return vectors[:, shares > _HELD]
