"""Finds a design: fractional repetitions and places by gradient, then whole repetitions.

The descent takes its directions from optax's L-BFGS.
The line search runs on the host: the function is then compiled once, and may be NaN or infinite.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jadjust.arrays import PyTree
from jadjust.engine.equations.model import Model
from jadjust.engine.jaxtools.compiling import program
from jadjust.engine.problem.definition import minimum_norm
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.problem.plan import analyse
from jadjust.engine.quality.defect import null_space
from jadjust.errors import InputError, NotSolvedError
from jadjust.network.problem.definition import NetworkProblem
from jadjust.studies.design import space
from jadjust.studies.design.objective import (
    DesignProblem,
    Multipliers,
    PlanEvaluation,
    PlanVariables,
    evaluate,
)
from jadjust.studies.progress import ReportProgress

_ROUNDS, _STEPS = 14, 300  # of the method of multipliers, and of L-BFGS in each round
_RANDOM_STARTS, _RANDOM_ANGLE = 4, 1.2  # short of π/2, the edge of a region
_OFF_SADDLE = 1e-3  # a symmetric figure may be a saddle, which no gradient leaves
# At a bound the gradient vanishes, whether or not the bound should hold; so a round steps off it.
_LEAST_SHARE, _INWARDS = 1e-4, 0.995
_NO_SHARES = 1e-9  # stands for a mean square of 0 as a divisor
# The penalty and the sharpness begin low, where the function is smooth, and rise each round.
_FIRST_PENALTY, _MOST_PENALTY, _EXCHANGE_PENALTY = 10.0, 1e6, 100.0
_FIRST_SHARPNESS, _MOST_SHARPNESS, _EXCHANGE_SHARPNESS = 10.0, 2000.0, 30.0
_LEAST_POINT_MULTIPLIER = -12.0  # a point that was not the worst must be able to become it again
# Changes of the criterion, as shares, that end a descent, an exchange and the rounds.
_DESCENT_GAIN, _EXCHANGE_GAIN, _ROUND_GAIN = 1e-10, 1e-9, 1e-5
_SETTLED = 1e-3  # a last round that changed it by more was still improving
# A constraint counts as met within these, in redundancy or as a share of its limit.
_SLACK, _FRACTIONAL_SLACK, _SIGHT_SLACK = 1e-6, 1e-4, 1e-3
# What rounding in the search may leave of a redundancy below its floor.
FLOOR_SLACK = 1e-5
_MARGINS = (0.01, 0.03, 0.08)  # of redundancy, for what rounding takes away
_EXCHANGE_WORK = 30_000  # moves tried times observations, which bounds the time of a step
_MEMORY = 20
_HALVINGS = 25
_FIRST_STEP = 0.2  # without a memory, the gradient says nothing of a step's length
_ARMIJO = 1e-4  # the share of the gain that the slope promises which a step must reach


class BestPlan(NamedTuple):
    repetitions: np.ndarray  # of each row
    places: dict[str, np.ndarray]  # x and y of each point that may move
    relaxed: float  # the criterion with fractional repetitions
    settled: bool
    too_close: bool


class _Candidate(NamedTuple):
    variables: PlanVariables
    multipliers: Multipliers
    lagrangian: float
    evaluation: PlanEvaluation
    gradient: PlanVariables
    settled: bool = True

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first the constraints, then the criterion."""
        broken = float(np.maximum(self.evaluation.excess - _SLACK, 0).sum())
        size = float(self.evaluation.log_criterion)
        return (broken, size) if math.isfinite(broken + size) else (math.inf, math.inf)


class PlanSearch:
    """`checked` marks the rows that have any redundancy. `report` is told the plans tried."""

    def __init__(
        self,
        prepared: NetworkProblem,
        request: space.Request,
        groups: space.RepetitionGroups,
        targets: list[str],
        checked: np.ndarray,
        report: ReportProgress,
    ) -> None:
        self.prepared, self.request, self.groups = prepared, request, groups
        self.report, self.tried = report, 0
        self.regions = space.regions(prepared, request.move)
        self.most = request.max_repetitions or math.inf
        self.spare = (request.budget or 0) - request.min_repetitions * int(groups.costs.sum())
        self.problem: DesignProblem = jax.device_put(self._problem(targets, checked))

    def run(self) -> BestPlan:
        best = min(map(self._optimise, self._starts()), key=_loose_rank)
        if not math.isfinite(best.rank[1]):
            raise NotSolvedError("the network is singular wherever its points were tried")
        relaxed, settled = math.exp(best.evaluation.log_criterion), best.settled
        if self.spare > 0:
            best = self._in_whole_repetitions(best)
            if len(self.regions.slots):
                moved = self._optimise(best.variables)
                best = min(best, self._exchange(moved), key=lambda one: one.rank)
        best = self._no_worse_than_rounds(best)
        found = best.evaluation
        counts = np.append(np.rint(found.repetitions), 1).astype(int)[self.groups.of_row]
        places = dict(zip(self.request.move, found.values[self.regions.slots], strict=True))
        return BestPlan(counts, places, relaxed, settled, self._too_close(best))

    def _no_worse_than_rounds(self, best: _Candidate) -> _Candidate:
        """Rounding and exchange are local, so equal rounds may beat them; then go on from those.

        Rounds also win a tie, so that no plan spends more than they do for nothing.
        """
        if not (count := self.groups.rounds(self.request.budget or 0)):
            return best
        whole = np.full(len(self.groups.costs), float(count))
        places = [best.variables.angles] + [self._given_angles()] * bool(self.request.move)
        for angles in places:
            variables = best.variables._replace(whole=whole, angles=angles)
            rounds = self._in_own_datum(variables, best.multipliers)
            beaten = self._keeps_limits(best) and best.rank[1] < rounds.rank[1] - _EXCHANGE_GAIN
            if self._keeps_limits(rounds) and not beaten:
                best = self._exchange(rounds)
        return best

    def _too_close(self, candidate: _Candidate) -> bool:
        near = candidate.evaluation.excess[len(self.groups.costs) :][: len(self.problem.sights)]
        return bool((near > _SIGHT_SLACK).any())

    def _keeps_limits(self, candidate: _Candidate) -> bool:
        weak = candidate.evaluation.excess[len(self.groups.costs) + len(self.problem.sights) :]
        regular = math.isfinite(candidate.rank[1])
        return regular and not (self._too_close(candidate) or (weak > FLOOR_SLACK).any())

    def _problem(self, targets: list[str], checked: np.ndarray) -> DesignProblem:
        prepared, request = self.prepared, self.request
        sights, min_sight = space.sights(prepared, self.regions.slots, request.min_sight)
        parameters, chosen = space.target_parameters(prepared, targets)
        held = space.held_by_datum(prepared.problem.datum, chosen)
        if held.shape[1] == len(chosen):
            raise InputError("the datum alone holds the targets; choose other targets")
        if request.criterion == "D" and len(chosen) > space.MOST_FOR_DETERMINANT:
            raise InputError(
                f"the D criterion takes at most {space.MOST_FOR_DETERMINANT} coordinates, not "
                f"{len(chosen)}; name fewer targets, or use the A criterion"
            )
        analysis = analyse(prepared.problem, ParameterLayout.of(prepared.start))
        in_use = prepared.table.slots_in_use(prepared.row_of >= 0) > 0
        return DesignProblem(
            model=Model.of(prepared.problem, analysis.plan),
            algebra=analysis.single,
            values=np.nan_to_num(prepared.values),
            unknown=prepared.slots,
            known=np.flatnonzero(in_use & prepared.table.fixed),
            sigma=prepared.problem.sigma,
            groups=self.groups,
            regions=self.regions,
            sights=sights,
            targets=parameters,
            chosen=chosen,
            held=held,
            guarded=np.flatnonzero(checked & (request.min_redundancy > 0)),
            floor=float(request.min_redundancy),
            least=float(request.min_repetitions),
            most=float(self.most),
            spare=float(max(self.spare, 0)),
            min_sight=float(min_sight),
        )

    def _starts(self) -> list[PlanVariables]:
        """The given places, and a few random ones: the criterion has local minima in them."""
        random, ones = np.random.default_rng(0), np.ones(len(self.groups.costs))
        whole = ones * (0 if self.spare > 0 else self.request.min_repetitions)
        given = self._given_angles()
        given = given + random.normal(0, _OFF_SADDLE, given.shape)
        count = _RANDOM_STARTS if given.size else 0
        others = random.uniform(-_RANDOM_ANGLE, _RANDOM_ANGLE, (count, *given.shape))
        return [PlanVariables(ones, angles, whole) for angles in (given, *others)]

    def _given_angles(self) -> np.ndarray:
        """Those of the given places, or of the nearest within the regions."""
        regions = self.regions
        offset = self.prepared.values[regions.slots] - regions.centre
        share = offset / np.where(regions.reach > 0, regions.reach, np.inf)
        return np.arcsin(np.clip(share, -1, 1))

    def _in_own_datum(self, variables: PlanVariables, multipliers: Multipliers) -> _Candidate:
        self._follow_datum(np.asarray(self._try(variables, multipliers).evaluation.values))
        return self._try(variables, multipliers)

    def _try(self, variables: PlanVariables, multipliers: Multipliers) -> _Candidate:
        self.tried += 1
        self.report(self.tried)
        found = evaluate(variables, self.problem, multipliers, self.request.criterion)
        (value, evaluation), gradient = jax.tree.map(np.asarray, found)
        if not np.isfinite(value):
            evaluation = evaluation._replace(log_criterion=np.array(np.inf))
        return _Candidate(variables, multipliers, float(value), evaluation, gradient)

    def _optimise(self, variables: PlanVariables) -> _Candidate:
        """The method of multipliers; for the worst point, its exponential form."""
        problem = self.problem
        multipliers = Multipliers(
            limits=np.zeros(len(variables.whole) + len(problem.sights) + len(problem.guarded)),
            penalty=_FIRST_PENALTY,
            points=np.full(len(problem.targets), -math.log(len(problem.targets))),
            sharpness=_FIRST_SHARPNESS,
            relaxed=self.spare > 0 and not variables.whole.any(),
        )
        last_size = last_broken = math.inf
        for _ in range(_ROUNDS):
            variables, settled = self._descend(variables, multipliers)
            candidate = self._in_own_datum(variables, multipliers)
            size = float(candidate.evaluation.log_criterion)
            broken = np.max(candidate.evaluation.excess, initial=0.0)
            steady = settled and abs(last_size - size) < _ROUND_GAIN
            if not math.isfinite(size) or (steady and broken <= _SLACK):
                break
            multipliers = self._raised(multipliers, candidate.evaluation, broken > last_broken / 4)
            last_size, last_broken = size, max(broken, _SLACK)
        return candidate._replace(settled=abs(last_size - size) < _SETTLED)

    def _raised(self, old: Multipliers, found: PlanEvaluation, too_slow: bool) -> Multipliers:
        """Those of the next round. The penalty rises only if the excess falls too slowly."""
        points = old.points + old.sharpness * (found.points - found.points.max())
        points = np.maximum(points - np.logaddexp.reduce(points), _LEAST_POINT_MULTIPLIER)
        return old._replace(
            limits=np.maximum(old.limits + old.penalty * found.excess, 0),
            penalty=min(old.penalty * (4 if too_slow else 1), _MOST_PENALTY),
            points=points if self.request.criterion == "worst" else old.points,
            sharpness=min(3 * old.sharpness, _MOST_SHARPNESS),
        )

    def _descend(
        self, start: PlanVariables, multipliers: Multipliers
    ) -> tuple[PlanVariables, bool]:
        count = len(start.shares)

        def unpacked(x: np.ndarray) -> PlanVariables:
            return PlanVariables(x[:count], x[count:].reshape(-1, 2), start.whole)

        def function(x: np.ndarray) -> tuple[float, np.ndarray]:
            tried = self._try(unpacked(x), multipliers)
            return tried.lagrangian, np.append(tried.gradient.shares, tried.gradient.angles)

        mean = max(float(np.mean(start.shares**2)) if count else 1, _NO_SHARES)
        x = np.append(np.sqrt(start.shares**2 / mean + _LEAST_SHARE), _INWARDS * start.angles)
        x, settled = descend(function, x, _STEPS, _DESCENT_GAIN)
        return unpacked(x), settled

    def _follow_datum(self, values: np.ndarray) -> None:
        """The minimum-norm datum is that of the points where they now are."""
        prepared = self.prepared
        if not (prepared.defect and len(self.regions.slots)):
            return
        moved = prepared.problem.replace(args=(values[np.asarray(self.problem.known)],))
        null = null_space(moved, values[prepared.slots])
        if null.shape[1] == prepared.defect:
            datum = minimum_norm(null, prepared.datum, values[prepared.slots])
            model = Model.of(moved.replace(datum=datum), self.problem.model.plan)
            held = space.held_by_datum(datum, np.asarray(self.problem.chosen))
            self.problem = jax.device_put(self.problem._replace(model=model, held=held))

    def _in_whole_repetitions(self, relaxed: _Candidate) -> _Candidate:
        """Where rounding breaks a floor that fractions met, aim a little higher and round again."""
        best = self._exchange(self._rounded(relaxed))
        for margin in _MARGINS if len(self.problem.guarded) and not _loose_rank(relaxed)[0] else ():
            if not best.rank[0]:
                break
            floor = self.problem.floor
            self.problem = self.problem._replace(floor=floor + margin)
            higher = self._optimise(relaxed.variables)
            self.problem = self.problem._replace(floor=floor)
            best = min(best, self._exchange(self._rounded(higher)), key=lambda one: one.rank)
        return best

    def _rounded(self, relaxed: _Candidate) -> _Candidate:
        """Round down, then spend what is left on the largest remainders."""
        costs, wanted = self.groups.costs, np.minimum(relaxed.evaluation.repetitions, self.most)
        whole = np.floor(wanted)
        left = self.request.budget - costs @ whole
        for group in np.argsort(whole - wanted, kind="stable"):
            if costs[group] <= left and whole[group] < self.most:
                whole[group] += 1
                left -= costs[group]
        multipliers = relaxed.multipliers._replace(
            relaxed=False, penalty=_EXCHANGE_PENALTY, sharpness=_EXCHANGE_SHARPNESS
        )
        return self._try(relaxed.variables._replace(whole=whole), multipliers)

    def _exchange(self, best: _Candidate) -> _Candidate:
        """Move one repetition at a time, as long as one of the likeliest moves is a gain."""
        for _ in range(4 * len(self.groups.costs) + 20):
            for whole in self._moves(best):
                candidate = self._try(best.variables._replace(whole=whole), best.multipliers)
                if candidate.rank < (best.rank[0], best.rank[1] - _EXCHANGE_GAIN):
                    best = candidate
                    break
            else:
                break
        return best

    def _moves(self, best: _Candidate) -> Iterator[np.ndarray]:
        """Plans with one repetition taken, given or both, the most promising first."""
        if best.rank[0]:
            # However little a limit is broken, mending it comes first.
            limits = best.multipliers.limits + _FIRST_PENALTY * (best.evaluation.excess > _SLACK)
            best = self._try(best.variables, best.multipliers._replace(limits=limits))
        whole, slope = best.variables.whole, np.nan_to_num(best.gradient.whole)
        tries = int(np.clip(_EXCHANGE_WORK / len(self.prepared.rows), 30, 600))
        # A variance falls as 1/n, so a whole step gains less than its slope says, and costs more.
        give = np.where(whole < self.most, slope * (whole + 0.5) / (whole + 1.5), np.inf)
        take = -slope * (whole + 0.5) / np.maximum(whole - 0.5, 0.5)
        take = np.where(whole > self.request.min_repetitions, take, np.inf)
        nobody, costs = len(whole), np.append(self.groups.costs, 0)
        takers, givers = (np.append(np.argsort(s)[:tries], nobody) for s in (give, take))
        hopes = np.append(give, 0)[takers][:, None] + np.append(take, 0)[givers][None]
        left = self.request.budget - self.groups.costs @ whole
        allowed = (costs[takers][:, None] - costs[givers][None] <= left) & np.isfinite(hopes)
        rows, columns = np.nonzero(allowed & (takers[:, None] != givers[None]))
        for move in np.argsort(hopes[rows, columns], kind="stable")[:tries]:
            new = np.append(whole, 0)
            new[takers[rows[move]]] += 1
            new[givers[columns[move]]] -= 1
            yield new[:-1]


def _loose_rank(candidate: _Candidate) -> tuple[float, float]:
    """Among fractional plans, a constraint that is all but met is met."""
    broken, size = candidate.rank
    return (broken if broken > _FRACTIONAL_SLACK else 0.0), size


@program()
def _lbfgs(gradient: np.ndarray, state: PyTree, x: np.ndarray) -> tuple[jax.Array, PyTree]:
    """The next direction and state. Without a state it begins anew."""
    import optax

    method = optax.scale_by_lbfgs(_MEMORY)
    return method.update(gradient, method.init(x) if state is None else state, x)


def descend(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    steps: int,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """The best point found, and whether it had settled. Variables should be of a size near 1.

    `function` gives a value and a gradient. It has settled when three steps together gain less
    than `tolerance`, or when not even a step down the gradient gains anything.
    """
    value, gradient = function(x)
    state, values = None, [value]
    for _ in range(steps):
        if not (np.isfinite(value) and np.any(gradient)):
            return x, bool(np.isfinite(value))
        fresh = state is None
        update, state = _lbfgs(gradient, state, x)
        direction = np.asarray(update)
        longest = np.abs(direction).max()
        direction = direction * (_FIRST_STEP / longest if fresh else 1 / max(longest, 1.0))
        slope = direction @ gradient
        for length in 0.5 ** np.arange(_HALVINGS if slope > 0 else 0):
            new_value, new_gradient = function(x - length * direction)
            if new_value <= value - _ARMIJO * length * slope and np.isfinite(new_gradient).all():
                break
        else:
            if fresh:
                return x, True
            state = None
            continue
        if direction @ (gradient - new_gradient) <= 0:
            state = None  # a concave stretch would spoil the memory
        x, value, gradient = x - length * direction, new_value, new_gradient
        values.append(value)
        if len(values) > 3 and values[-4] - value < tolerance:
            return x, True
    return x, False
