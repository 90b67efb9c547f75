"""Adjusts the epochs of a series as batches, each epoch in a datum of its own."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jadjust import devices
from jadjust.engine.equations.model import Inputs
from jadjust.engine.jaxtools.stages import power_of_two
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.stop import Stop
from jadjust.engine.quality.precision import marginals
from jadjust.engine.robust.estimators import Robust, rule_of
from jadjust.engine.solve import solve_batch
from jadjust.engine.status import Status
from jadjust.errors import listing
from jadjust.network.model.kinds import DISTANCE_KINDS
from jadjust.network.model.series import Epoch, headers
from jadjust.network.model.table import NetworkTable
from jadjust.network.starts import approximation
from jadjust.studies.monitoring.adjustment.problem import Determinacy
from jadjust.studies.monitoring.adjustment.separator import Columns
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.similarity import distinct, distinct_rows

_STOP = Stop(tolerance=1e-5, max_iterations=100)
_UNDETERMINED = "left out, because it determines no point that is tied to the rest"
_PIN_SIGMA = 1e-3  # of a pseudo-observation; like a real one's, for a well-conditioned factor
_HUGE_VARIANCE = 1e12  # a sigma of 1,000 km is a rank defect that rounding has hidden
_START_TRIES = 20  # how often the start of one coordinate is sought in vain before giving up
_FEW = 16  # the engine solves up to this many members one at a time
_BATCH_VALUES, _MOST_MEMBERS = 2**20, 1024  # what a batch may hold: numbers of covariance, epochs
_LARGER_ON_ACCELERATOR = 8  # which needs many members to be busy
_RETRIES = 2  # one in the epoch's largest rigid figure, and one from starts of its own
# A variance factor this large, so many metres from the start, may be a false minimum.
_POOR_FIT, _FAR = 100, 1.0


class Solved(NamedTuple):
    """Arrays for each epoch. Points are those of the table."""

    values: np.ndarray  # every slot; NaN unless determined
    blocks: np.ndarray  # (E, points, 3, 3)
    cross: np.ndarray  # (E, parameters, picked columns), which `Columns` expands
    weight_factors: np.ndarray  # 0 where unused
    motions: np.ndarray  # objects
    status: np.ndarray
    iterations: np.ndarray
    dof: np.ndarray
    chi_square: np.ndarray


class Adjuster:
    """`tracked` are the slots whose covariance with all others is wanted.

    `stays` marks the slots that are expected to stay, and `start` holds every slot's start.
    """

    def __init__(
        self,
        determinacy: Determinacy,
        robust: Robust | None,
        tracked: np.ndarray,
        stays: np.ndarray,
    ) -> None:
        self.determinacy, self.stays = determinacy, stays
        self.robust, self.linearizer = robust, determinacy.linearizer
        self.shared = shared = determinacy.shared
        self.series, self.table, self.start = shared.series, shared.table, shared.given.copy()
        self._loose = np.flatnonzero(shared.loose)
        self.columns = Columns(shared, tracked[shared.unknown[tracked]])
        self._picks = self.columns.picks
        self._tries = np.zeros(self.table.size, int)
        # A few epochs always bring their own sigmas, so that one program serves them all.
        epochs, observations = self.series.epochs, self.series.network.observations
        self._share_sigmas = len(epochs) > _FEW and len({id(e.sigmas) for e in epochs}) == 1
        self._labels = np.array([one.label for one in observations], object)
        self._lengths = np.array([one.kind in DISTANCE_KINDS for one in observations])
        self._zeniths = np.array([one.kind == "z-angle" for one in observations])
        starts = [one.points[0] if one.points else "" for one in observations]
        self._stations, self._station_of = np.unique(np.array(starts, object), return_inverse=True)
        room = _BATCH_VALUES / max(self.table.coordinates * len(tracked), 4 * shared.count)
        scale = _LARGER_ON_ACCELERATOR if devices.is_accelerator() else 1
        self.size = power_of_two(scale * room, 1, scale * _MOST_MEMBERS)

    @property
    def has_starts(self) -> bool:
        """If so, `adjust` changes no start, and may run on several threads."""
        return not np.isnan(self.start[self.shared.slots]).any()

    def numbers(self, epochs: Sequence[Epoch], field: str, otherwise: float) -> np.ndarray:
        """`Series.table`, with a single row if all epochs share the array."""
        shared = len({(id(getattr(epoch, field)), id(epoch.columns)) for epoch in epochs}) == 1
        return self.series.table(epochs[:1] if shared else epochs, field, otherwise)

    def adjust(self, epochs: Sequence[Epoch], values: np.ndarray, record: Record) -> Solved:
        """Solve up to `size` epochs with these `values`. What is left out is noted in `record`."""
        self._note_stations(~np.isnan(values), record)
        present = self._usable(epochs, values, record)
        solved = self._attempt(epochs, values, present, self.start[None])
        starts, restarted = np.tile(self.start, (len(epochs), 1)), np.zeros(len(epochs), bool)
        for _ in range(_RETRIES):
            if not (again := self._doubtful(solved) & ~restarted).any():
                break
            figures = present.copy()
            for member in np.flatnonzero(again).tolist():
                if solved.status[member] != Status.CONVERGED:
                    figures[member] = self.determinacy.main_figure(present[member], self.stays)
                if (figures[member] == present[member]).all():
                    restarted[member] = True
                    starts[member] = self._own_start(epochs[member], present[member])
            self._leave_out(present, ~figures, record, _UNDETERMINED)
            solved = _better(solved, self._attempt(epochs, values, present, starts), again)
        if self.robust is not None:
            down_weighted = present & (solved.weight_factors < 0.5)
            self._note(down_weighted, record, "damped to less than half weight")
        return solved

    def _usable(self, epochs: Sequence[Epoch], values: np.ndarray, record: Record) -> np.ndarray:
        """The observations of each epoch that are sound, and determine points that have starts."""
        shared, determinacy, present = self.shared, self.determinacy, ~np.isnan(values)
        by_header = {id(header): shared.undeclared(header) for header in headers(epochs)}
        some = epochs if len(by_header) > 1 else epochs[:1]
        undeclared = np.array([by_header[id(epoch.header)] for epoch in some])
        for unusable, reason in (
            (undeclared, "a point or one of its axes is not declared"),
            (determinacy.broken[None], "it names one point twice, or has no derivative"),
            ((values <= 0) & self._lengths, "the distance is not positive"),
            (((values == 0) | (values == math.pi)) & self._zeniths, "the sight is vertical"),
            (np.isinf(values), "the value is out of range"),
        ):
            self._leave_out(present, unusable, record, f"left out, because {reason}")
        self._leave_out(present, ~determinacy.determining(present), record, _UNDETERMINED)
        if not self.has_starts:
            for epoch, own, touched in zip(epochs, present, shared.touched(present), strict=True):
                wanted = (touched > 0) & np.isnan(self.start) & (self._tries < _START_TRIES)
                if wanted.any():
                    self._tries += wanted
                    self.start = self._computed(epoch, own, self.start)
            unstarted = shared.touching(np.isnan(self.start)[None] & shared.unknown)
            reason = "left out, because a point has no start; give approximate coordinates"
            self._leave_out(present, unstarted, record, reason)
            self._leave_out(present, ~determinacy.determining(present), record, _UNDETERMINED)
        return present

    def _attempt(
        self, epochs: Sequence[Epoch], values: np.ndarray, present: np.ndarray, starts: np.ndarray
    ) -> Solved:
        """Solve, with each epoch's datum and undetermined parameters pinned at their starts."""
        shared, series = self.shared, self.series
        active = (shared.touched(present) > 0) & shared.unknown
        starts = shared.oriented(np.nan_to_num(starts), values, present)
        pinned, motions = (
            shared.unknown & ~active | (shared.loose > 0),
            np.empty(len(epochs), object),
        )
        for member, defect in enumerate(self.determinacy.defects(present, active, self.start)):
            pinned[member, defect.pins], motions[member] = True, defect.motions
        observed = np.hstack([values, starts])
        observed[~np.hstack([present, pinned])] = np.nan
        sigma = series.table(epochs[:1] if self._share_sigmas else epochs, "sigmas", 1.0)
        sigma = np.pad(sigma, ((0, 0), (0, self.table.size)), constant_values=_PIN_SIGMA)
        sigma[:, shared.count + self._loose] = shared.loose[None, self._loose]
        known = np.asarray(shared.problem.args[0])[None]
        if len(shared.raised):
            known = np.repeat(known, len(epochs), 0)
            known[:, -len(shared.raised) :] = series.table(epochs, "rises", 0.0)[:, shared.raised]
        inputs = Inputs(starts[:, shared.slots], observed, sigma, (known,))
        solved = self._by_correlations(epochs, inputs)
        starts[:, shared.slots] = solved.values
        solved = self._without_priors(solved) if len(self._loose) else solved
        starts[~active] = np.nan
        return solved._replace(values=starts, motions=motions)

    def _without_priors(self, solved: Solved) -> Solved:
        """The corrections' wide sigmas are no measurements, so they add no redundancy."""
        sigmas, variances = (
            self.shared.loose[None, self._loose],
            self.columns.loose_variances(solved.cross),
        )
        checked = np.nan_to_num(1 - variances / sigmas**2).clip(0, 1).sum(1).round().astype(int)
        values = solved.values[:, np.searchsorted(self.shared.slots, self._loose)]
        chi_square = np.maximum(solved.chi_square - ((values / sigmas) ** 2).sum(1), 0.0)
        return solved._replace(dof=np.maximum(solved.dof - checked, 0), chi_square=chi_square)

    def _by_correlations(self, epochs: Sequence[Epoch], inputs: Inputs) -> Solved:
        """A batch shares its correlations. Other ones take another call of the same program."""
        firsts, same = np.zeros(1, int), np.zeros(len(epochs), int)
        if self.series.network.correlated:
            blocks = map(self.series.correlated, epochs)
            firsts, same = distinct(b"".join(b.covariance.tobytes() for b in own) for own in blocks)
        parts = []
        for number, first in enumerate(firsts):
            members, own = np.flatnonzero(same == number), inputs
            # A short last batch is filled up, and so needs no new program.
            fill = len(firsts) == 1 and len(self.series.epochs) > self.size
            rows = np.resize(members, self.size) if fill else members
            if len(rows) != len(epochs):
                arrays = map(np.asarray, (inputs.sigma, *inputs.args))
                sigma, known = (a if len(a) == 1 else a[rows] for a in arrays)
                own = Inputs(inputs.start[rows], inputs.observed[rows], sigma, (known,))
            solved = self._solve(self.shared.correlated_as(epochs[first]), own)
            parts.append(Solved._make(array[: len(members)] for array in solved))
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.argsort(same, kind="stable"))
        return Solved._make(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True))

    def _solve(self, problem: Problem, inputs: Inputs) -> Solved:
        """The engine's answer: its `values` are only the parameters, and it has no `motions`."""
        arrays = map(np.asarray, (inputs.sigma, *inputs.args))
        sigma, known = (a[0] if len(a) == 1 else a for a in arrays)
        fits = solve_batch(
            problem,
            inputs.start,
            observed=inputs.observed,
            sigma=sigma,
            args=(known,),
            linearizer=self.linearizer,
            robust=self.robust,
            stop=_STOP,
            own_starts=True,
            # Every member lacks other rows, so they cannot share a factor.
            path="once" if len(inputs.start) > _FEW else None,
        )
        # The solutions stay on the device until their covariances are under way.
        solutions = inputs._replace(start=fits.params)
        robust = None if self.robust is None else fits.weight_factors
        found = marginals(
            problem, self.linearizer, solutions, robust, self._picks, rule_of(self.robust)
        )
        params, blocks, status = map(np.asarray, (fits.params, found.blocks, fits.status))
        singular = (status == Status.CONVERGED) & ~(abs(blocks).max((1, 2, 3)) < _HUGE_VARIANCE)
        factors = ~np.isnan(inputs.observed) if robust is None else np.asarray(robust)
        status, motions = np.where(singular, Status.SINGULAR, status), np.empty(len(status), object)
        cross, weight_factors = np.asarray(found.times), factors[:, : self.shared.count]
        figures = map(np.asarray, (fits.iterations, fits.dof, fits.chi_square))
        return Solved(params, blocks, cross, weight_factors, motions, status, *figures)

    def _doubtful(self, solved: Solved) -> np.ndarray:
        """Failures, and bad fits so far from the start that they may be false minima."""
        doubtful = solved.status != Status.CONVERGED
        poor = solved.chi_square > _POOR_FIT * np.maximum(solved.dof, 1)
        moves = np.abs(solved.values[poor] - self.start[None])[:, : self.table.coordinates]
        doubtful[poor] |= (moves > _FAR).any(1)
        return doubtful

    def _own_start(self, epoch: Epoch, used: np.ndarray) -> np.ndarray:
        """Starts that the epoch's own observations yield from the reference and fixed points."""
        trusted = np.where(self.stays | ~self.shared.unknown, self.start, np.nan)
        own = self._computed(epoch, used, trusted)
        return np.where(np.isnan(own), self.start, own)

    def _computed(self, epoch: Epoch, used: np.ndarray, given: np.ndarray) -> np.ndarray:
        """`given`, with the missing coordinates that this epoch's observations yield."""
        points, end = self.table.points_at(given), self.table.coordinates
        observations = list(self.series.observations(epoch, used).values())
        table = NetworkTable(replace(self.table.network, points=points, observations=observations))
        own = approximation.start_values(table, np.ones(len(observations), bool), table.given, True)
        declared = 3 * len(points)
        return np.concatenate([own[:declared], given[declared:end], self.shared.given[end:]])

    def _note_stations(self, present: np.ndarray, record: Record) -> None:
        order = np.argsort(self._station_of, kind="stable")
        begins = np.searchsorted(self._station_of[order], np.arange(len(self._stations)))
        used = np.logical_or.reduceat(present[:, order], begins, axis=1)
        firsts, same = distinct_rows(used)
        texts = np.array(["\n".join(self._stations[used[k]]) for k in firsts], object)
        record.stations[:] = texts[same]

    def _leave_out(self, present: np.ndarray, rows: np.ndarray, record: Record, why: str) -> None:
        if rows.any():
            self._note(present & rows, record, why)
            present &= ~rows

    def _note(self, rows: np.ndarray, record: Record, text: str) -> None:
        for member in np.flatnonzero(rows.any(1)).tolist():
            record.remark(member, f"{listing(self._labels[rows[member]], 3)}: {text}")


def _better(old: Solved, new: Solved, retried: np.ndarray) -> Solved:
    """`old`, with those retried epochs of `new` that had failed, or that now fit better."""
    improved = (new.status == Status.CONVERGED) & (new.chi_square < old.chi_square)
    taken = retried & (improved | (old.status != Status.CONVERGED))
    best = Solved._make(map(np.array, old))  # JAX's own arrays cannot be written
    for array, other in zip(best, new, strict=True):
        array[taken] = other[taken]
    return best
