"""Finds a design: fractional repetitions and places by gradient, then whole repetitions."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jadjust.engine.equations.model import Model
from jadjust.engine.problem.datum import minimum_norm
from jadjust.engine.problem.parameters import ParameterLayout as Parameters
from jadjust.engine.problem.plan import analyse
from jadjust.errors import InputError, NotSolvedError
from jadjust.network.problem.definition import NetworkProblem
from jadjust.studies.design import space
from jadjust.studies.design.descent import descend
from jadjust.studies.design.objective import Choice, Pressure, Reading, Scene, evaluate

_ROUNDS = 14
_STEPS = 300
_RANDOM_STARTS = 4
_MOST_SHARPNESS = 2000.0
_MARGINS = (0.01, 0.03, 0.08)
# A constraint counts as met within this, in redundancy or as a share of its limit.
SLACK = 1e-6


class Found(NamedTuple):
    repetitions: np.ndarray  # of each row
    values: np.ndarray  # of each slot
    relaxed: float  # the criterion with fractional repetitions
    settled: bool
    too_close: bool


class _Trial(NamedTuple):
    choice: Choice
    pressure: Pressure
    reading: Reading
    gradient: Choice
    settled: bool = True

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first the constraints, then the criterion."""
        broken = float(np.maximum(self.reading.excess - SLACK, 0).sum())
        figure = float(self.reading.figure)
        return (broken, figure) if math.isfinite(broken + figure) else (math.inf, math.inf)


class Search:
    """`checked` marks the rows that have any redundancy. `tick` is called at each evaluation."""

    def __init__(
        self,
        layout: NetworkProblem,
        request: space.Request,
        targets: list[str],
        checked: np.ndarray,
        tick: Callable[[], Any],
    ) -> None:
        self.layout, self.request, self.tick = layout, request, tick
        self.units = units = space.units(layout, request)
        self.regions = regions = space.regions(layout, request.move)
        sights, min_sight = space.sights(layout, regions.slots, request.min_sight)
        parameters = space.target_parameters(layout, targets)
        chosen = parameters[parameters >= 0]
        held = space.held_by_datum(layout.problem.datum, chosen)
        if held.shape[1] == len(chosen):
            raise InputError("the datum alone holds the targets; choose other targets")
        if request.criterion == "D" and len(chosen) > space.MOST_FOR_DETERMINANT:
            raise InputError(
                f"the D criterion takes at most {space.MOST_FOR_DETERMINANT} coordinates, not "
                f"{len(chosen)}; name fewer targets, or use the A criterion"
            )
        analysis = analyse(layout.problem, Parameters.of(layout.start))
        in_use = layout.table.slots_in_use(layout.row_of >= 0) > 0
        self.spare = (request.budget or 0) - request.min_repetitions * int(units.costs.sum())
        scene = Scene(
            Model.of(layout.problem, analysis.plan),
            analysis.single,
            np.nan_to_num(layout.values),
            layout.slots,
            np.flatnonzero(in_use & layout.table.fixed),
            layout.problem.sigma,
            units,
            regions,
            sights,
            parameters,
            chosen,
            held,
            np.flatnonzero(checked & (request.min_redundancy > 0)),
            float(request.min_redundancy),
            float(request.min_repetitions),
            float(request.max_repetitions or math.inf),
            float(max(self.spare, 0)),
            float(min_sight),
        )
        self.scene: Scene = jax.device_put(scene)

    def run(self) -> Found:
        best = min(map(self._optimise, self._starts()), key=_loose_rank)
        if not math.isfinite(best.rank[1]):
            raise NotSolvedError("the network is singular wherever its points were tried")
        relaxed, settled = math.exp(best.reading.figure), best.settled
        if self.spare > 0:
            best = self._in_whole_repetitions(best)
            if len(self.regions.slots):
                moved = self._optimise(best.choice)
                best = min(best, self._exchange(moved), key=lambda trial: trial.rank)
        counts = np.append(np.rint(best.reading.repetitions), 1).astype(int)[self.units.of_row]
        near = best.reading.excess[len(self.units.costs) :][: len(self.scene.sights)]
        return Found(counts, best.reading.values, relaxed, settled, bool((near > 1e-3).any()))

    def _starts(self) -> Iterator[Choice]:
        """The given places, and a few random ones: the criterion has local minima in them."""
        regions, random = self.regions, np.random.default_rng(0)
        ones = np.ones(len(self.units.costs))
        whole = ones * (0 if self.spare > 0 else self.request.min_repetitions)
        offset = self.layout.values[regions.slots] - regions.centre
        share = np.clip(offset / np.where(regions.reach > 0, regions.reach, np.inf), -1, 1)
        # A symmetric figure may be a saddle, which no gradient leaves.
        yield Choice(ones, np.arcsin(share) + random.normal(0, 1e-3, share.shape), whole)
        for _ in range(_RANDOM_STARTS if share.size else 0):
            yield Choice(ones, random.uniform(-1.2, 1.2, share.shape), whole)

    def _try(self, choice: Choice, pressure: Pressure) -> tuple[float, _Trial]:
        self.tick()
        found = evaluate(choice, self.scene, pressure, self.request.criterion)
        (value, reading), gradient = jax.tree.map(np.asarray, found)
        if not np.isfinite(value):
            reading = reading._replace(figure=np.array(np.inf))
        return float(value), _Trial(choice, pressure, reading, gradient)

    def _optimise(self, choice: Choice) -> _Trial:
        """The method of multipliers; for the worst point, its exponential form."""
        scene, worst = self.scene, self.request.criterion == "worst"
        limits = np.zeros(len(choice.whole) + len(scene.sights) + len(scene.guarded))
        points = np.full(len(scene.targets), -math.log(len(scene.targets)))
        pressure = Pressure(limits, 10.0, points, 10.0, self.spare > 0 and not choice.whole.any())
        last_figure = last_broken = math.inf
        for _ in range(_ROUNDS):
            choice, settled = self._descend(choice, pressure)
            self._follow_datum(self._try(choice, pressure)[1].reading.values)
            trial = self._try(choice, pressure)[1]
            reading = trial.reading
            broken = reading.excess.max(initial=0.0)
            steady = settled and abs(last_figure - float(reading.figure)) < 1e-5
            if not np.isfinite(reading.figure) or (steady and broken <= SLACK):
                break
            points = pressure.points + pressure.sharpness * (reading.points - reading.points.max())
            # A point that was not the worst must be able to become it again.
            points = np.maximum(points - np.logaddexp.reduce(points), -12.0)
            pressure = pressure._replace(
                limits=np.maximum(pressure.limits + pressure.stiffness * reading.excess, 0),
                stiffness=min(pressure.stiffness * (4 if broken > last_broken / 4 else 1), 1e6),
                points=points if worst else pressure.points,
                sharpness=min(3 * pressure.sharpness, _MOST_SHARPNESS),
            )
            last_figure, last_broken = float(reading.figure), max(broken, SLACK)
        return trial._replace(settled=abs(last_figure - float(reading.figure)) < 1e-3)

    def _descend(self, choice: Choice, pressure: Pressure) -> tuple[Choice, bool]:
        count = len(choice.shares)

        def unpacked(x: np.ndarray) -> Choice:
            return Choice(x[:count], x[count:].reshape(-1, 2), choice.whole)

        def function(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, trial = self._try(unpacked(x), pressure)
            return value, np.append(trial.gradient.shares, trial.gradient.turns)

        # At a bound the gradient vanishes, whether or not the bound should hold; so step off it.
        shares = np.sqrt(
            choice.shares**2 / max(np.mean(choice.shares**2) if count else 1, 1e-9) + 1e-4
        )
        x, settled = descend(function, np.append(shares, 0.995 * choice.turns), _STEPS, 1e-10)
        return unpacked(x), settled

    def _follow_datum(self, values: np.ndarray) -> None:
        """The minimum-norm datum is that of the points where they now are."""
        layout = self.layout
        if not (layout.defect and len(self.regions.slots)):
            return
        from jadjust.engine.quality.defect import null_space

        problem = layout.problem.replace(args=(values[np.asarray(self.scene.known)],))
        null = null_space(problem, values[layout.slots])
        if null.shape[1] == layout.defect:
            datum = minimum_norm(null, layout.datum, values[layout.slots])
            model = Model.of(problem.replace(datum=datum), self.scene.model.plan)
            held = space.held_by_datum(datum, np.asarray(self.scene.chosen))
            self.scene = jax.device_put(self.scene._replace(model=model, held=held))

    def _in_whole_repetitions(self, relaxed: _Trial) -> _Trial:
        """Where rounding breaks a floor that fractions met, aim a little higher and round again."""
        best = self._exchange(self._rounded(relaxed))
        for margin in _MARGINS if len(self.scene.guarded) and not _loose_rank(relaxed)[0] else ():
            if not best.rank[0]:
                break
            floor = self.scene.floor
            self.scene = self.scene._replace(floor=floor + margin)
            higher = self._optimise(relaxed.choice)
            self.scene = self.scene._replace(floor=floor)
            best = min(best, self._exchange(self._rounded(higher)), key=lambda trial: trial.rank)
        return best

    def _rounded(self, relaxed: _Trial) -> _Trial:
        """Round down, then spend what is left on the largest remainders."""
        costs, wanted = self.units.costs, np.minimum(relaxed.reading.repetitions, self._most)
        whole = np.floor(wanted)
        left = self.request.budget - costs @ whole
        for unit in np.argsort(whole - wanted, kind="stable"):
            if costs[unit] <= left and whole[unit] < self._most:
                whole[unit] += 1
                left -= costs[unit]
        pressure = relaxed.pressure._replace(relaxed=False, stiffness=100.0, sharpness=30.0)
        return self._try(relaxed.choice._replace(whole=whole), pressure)[1]

    def _exchange(self, best: _Trial) -> _Trial:
        """Move one repetition at a time, as long as one of the likeliest moves is a gain."""
        for _ in range(4 * len(self.units.costs) + 20):
            for whole in self._moves(best):
                trial = self._try(best.choice._replace(whole=whole), best.pressure)[1]
                if trial.rank < (best.rank[0], best.rank[1] - 1e-9):
                    best = trial
                    break
            else:
                break
        return best

    def _moves(self, trial: _Trial) -> Iterator[np.ndarray]:
        """Plans with one repetition taken, given or both, the most promising first."""
        if trial.rank[0]:
            # However little a limit is broken, mending it comes first.
            limits = trial.pressure.limits + 10.0 * (trial.reading.excess > SLACK)
            trial = self._try(trial.choice, trial.pressure._replace(limits=limits))[1]
        whole, slope = trial.choice.whole, np.nan_to_num(trial.gradient.whole)
        tries = int(np.clip(30_000 / len(self.layout.rows), 30, 600))
        # A variance falls as 1/n, so a whole step gains less than its slope says, and costs more.
        give = np.where(whole < self._most, slope * (whole + 0.5) / (whole + 1.5), np.inf)
        take = -slope * (whole + 0.5) / np.maximum(whole - 0.5, 0.5)
        take = np.where(whole > self.request.min_repetitions, take, np.inf)
        nobody, costs = len(whole), np.append(self.units.costs, 0)
        takers, givers = (np.append(np.argsort(s)[:tries], nobody) for s in (give, take))
        hopes = np.append(give, 0)[takers][:, None] + np.append(take, 0)[givers][None]
        left = self.request.budget - self.units.costs @ whole
        allowed = (costs[takers][:, None] - costs[givers][None] <= left) & np.isfinite(hopes)
        rows, columns = np.nonzero(allowed & (takers[:, None] != givers[None]))
        for move in np.argsort(hopes[rows, columns], kind="stable")[:tries]:
            new = np.append(whole, 0)
            new[takers[rows[move]]] += 1
            new[givers[columns[move]]] -= 1
            yield new[:-1]

    @property
    def _most(self) -> float:
        return self.request.max_repetitions or math.inf


def _loose_rank(trial: _Trial) -> tuple[float, float]:
    """Among fractional plans, a constraint that is all but met is met."""
    broken, figure = trial.rank
    return (broken if broken > 1e-4 else 0.0), figure
