"""Adjusts the epochs of a series as batches, each epoch in a datum of its own."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.equations.model import Inputs
from jadjust.engine.jaxtools.dispatch import power_of_two
from jadjust.engine.problem.linearizers import Autodiff
from jadjust.engine.problem.stop import Stop
from jadjust.engine.quality.marginals import marginals
from jadjust.engine.solve import solve_batch
from jadjust.engine.status import Status
from jadjust.network.model.exclusions import listing
from jadjust.network.model.series import Epoch, headers
from jadjust.network.model.table import NetworkTable
from jadjust.network.starts import approximation
from jadjust.studies.monitoring.adjustment.determinacy import HOLDING_SIGMA, Design
from jadjust.studies.monitoring.record import Record

_STOP = Stop(tolerance=1e-5, max_iterations=100)
_UNDETERMINED = "left out, because it determines no point that is tied to the rest"
# How often the start of one coordinate is sought in vain before the search is given up.
_START_TRIES = 20
# The engine solves up to this many members one at a time.
_FEW = 16
# The float64 values of covariance that one batch may hold.
_BATCH_VALUES = 2**22


class Solved(NamedTuple):
    """Arrays for each epoch. Points are those of the table, and `weights` is 0 where unused."""

    values: np.ndarray  # every slot; NaN unless determined
    blocks: np.ndarray  # (E, points, 3, 3)
    cross: np.ndarray  # (E, parameters, tracked parameters)
    weights: np.ndarray
    motions: np.ndarray  # objects
    status: np.ndarray
    iterations: np.ndarray
    dof: np.ndarray
    chi_square: np.ndarray


class Adjuster:
    """`tracked` are the slots whose covariance with all others is wanted.

    `anchors` marks the coordinates that are expected to stay, and `start` holds every slot's start.
    """

    def __init__(
        self, design: Design, robust: Any, tracked: np.ndarray, anchors: np.ndarray
    ) -> None:
        self.design, self.robust, self.anchors = design, robust, anchors
        self.series, self.table = design.series, design.table
        self.start = design.given.copy()
        self.tracked = tracked[design.unknown[tracked]]
        self._picks = 1.0 * (design.slots[:, None] == self.tracked[None])
        self._tries = np.zeros(self.table.size, int)
        self._figures: dict[bytes, np.ndarray] = {}
        self._same_sigmas = len({id(epoch.sigmas) for epoch in self.series.epochs}) == 1
        observations = self.series.network.observations
        self._labels = np.array([one.label for one in observations], object)
        self._lengths = np.array([one.kind in ("distance", "s-distance") for one in observations])
        self._zeniths = np.array([one.kind == "z-angle" for one in observations])
        room = _BATCH_VALUES / max(self.table.coordinates * len(tracked), 4 * design.count)
        self.size = power_of_two(room, 1, 1024)

    @property
    def has_starts(self) -> bool:
        """If so, `adjust` changes no start, and may run on several threads."""
        return not np.isnan(self.start[self.design.slots]).any()

    def adjust(self, epochs: Sequence[Epoch], record: Record) -> Solved:
        """Solve up to `size` epochs. What is left out is noted in their `record`."""
        design, values = self.design, self.series.table(epochs, "values", np.nan)
        present = self._usable(epochs, values, record)
        starts = self.start[None]
        solved = self._attempt(epochs, values, present, starts)
        restarted = np.zeros(len(epochs), bool)
        for _ in range(2):
            starts = np.broadcast_to(starts, solved.values.shape).copy()
            again = np.zeros(len(epochs), bool)
            for member in np.flatnonzero(self._doubtful(solved) & ~restarted).tolist():
                figure = present[member]
                if solved.status[member] != Status.CONVERGED:
                    figure = self._figure(figure)
                if (figure != present[member]).any():
                    lost = np.zeros_like(present)
                    lost[member] = present[member] & ~figure
                    self._leave_out(present, lost, record, _UNDETERMINED)
                else:
                    restarted[member] = True
                    kept = np.where(self.anchors | ~design.unknown, self.start, np.nan)
                    own = self._computed(epochs[member], figure, kept)
                    starts[member] = np.where(np.isnan(own), self.start, own)
                again[member] = True
            if not again.any():
                break
            new = self._attempt(epochs, values, present, starts)
            improved = (new.status == Status.CONVERGED) & (new.chi_square < solved.chi_square)
            again &= improved | (solved.status != Status.CONVERGED)
            solved = Solved._make(map(np.array, solved))  # JAX's own arrays cannot be written
            for old, better in zip(solved, new, strict=True):
                old[again] = better[again]
        if self.robust is not None:
            self._note(present & (solved.weights < 0.5), record, "damped to less than half weight")
        return solved

    def _usable(self, epochs: Sequence[Epoch], values: np.ndarray, record: Record) -> np.ndarray:
        design, present = self.design, ~np.isnan(values)
        lacking = {id(header): design.undeclared(header) for header in headers(epochs)}
        for unusable, reason in (
            (
                np.array([lacking[id(epoch.header)] for epoch in epochs]),
                "a point or one of its axes is not declared",
            ),
            (design.broken[None], "it names one point twice, or has no derivative"),
            ((values <= 0) & self._lengths, "the distance is not positive"),
            (((values == 0) | (values == math.pi)) & self._zeniths, "the sight is vertical"),
            (np.isinf(values), "the value is out of range"),
        ):
            self._leave_out(present, unusable, record, f"left out, because {reason}")
        self._leave_out(present, ~design.determining(present), record, _UNDETERMINED)
        if not self.has_starts:
            for epoch, own, touched in zip(epochs, present, design.touched(present), strict=True):
                wanted = (touched > 0) & np.isnan(self.start) & (self._tries < _START_TRIES)
                if wanted.any():
                    self._tries += wanted
                    self.start = self._computed(epoch, own, self.start)
            unstarted = design.touching(np.isnan(self.start)[None] & design.unknown)
            reason = "left out, because a point has no start; give approximate coordinates"
            self._leave_out(present, unstarted, record, reason)
            self._leave_out(present, ~design.determining(present), record, _UNDETERMINED)
        return present

    def _attempt(
        self, epochs: Sequence[Epoch], values: np.ndarray, present: np.ndarray, starts: np.ndarray
    ) -> Solved:
        design, series, count = self.design, self.series, self.design.count
        active = (design.touched(present) > 0) & design.unknown
        freedoms = design.freedoms(present, active, self.start)
        starts = design.oriented(np.nan_to_num(starts), values, present)
        pinned = design.unknown & ~active
        motions = np.empty(len(epochs), object)
        for member, freedom in enumerate(freedoms):
            pinned[member, freedom.pins], motions[member] = True, freedom.motions
        observed = np.concatenate(
            [np.where(present, values, np.nan), np.where(pinned, starts, np.nan)], 1
        )
        # A few epochs always bring their own sigmas, so that one program serves them all.
        shared = len(series.epochs) > _FEW and self._same_sigmas
        sigma = series.table(epochs[:1] if shared else epochs, "sigmas", 1.0)
        sigma = np.pad(sigma, ((0, 0), (0, self.table.size)), constant_values=HOLDING_SIGMA)
        known = design.problem.args[0][None]
        if len(design.raised):
            known = np.repeat(known, len(epochs), 0)
            known[:, len(design.known) :] = series.table(epochs, "rises", 0.0)[:, design.raised]
        inputs = Inputs(starts[:, design.slots], observed, sigma, (known,))
        params, blocks, cross, weights, *figures = self._by_correlations(epochs, inputs)
        starts[:, design.slots] = params
        starts[~active] = np.nan
        return Solved(starts, blocks, cross, weights[:, :count], motions, *figures)

    def _by_correlations(self, epochs: Sequence[Epoch], inputs: Inputs) -> list[np.ndarray]:
        """A batch shares its correlations. Other ones take another call of the same program."""
        groups: dict[bytes, list[int]] = {}
        for member, epoch in enumerate(epochs):
            key = b"".join(block.covariance.tobytes() for block in self.series.correlated(epoch))
            groups.setdefault(key, []).append(member)
        parts = []
        for members in groups.values():
            problem = self.design.with_correlations(self.series.correlated(epochs[members[0]]))
            own, size = inputs, len(members)
            if len(groups) == 1 and len(self.series.epochs) > self.size:
                size = self.size  # a short last batch is filled up, and so needs no new program
            if len(members) != len(epochs) or size != len(members):
                rows = np.resize(members, size)
                start, observed = inputs.start[rows], inputs.observed[rows]
                sigma, known = (a if len(a) == 1 else a[rows] for a in (inputs.sigma, *inputs.args))
                own = Inputs(start, observed, sigma, (known,))
            parts.append([array[: len(members)] for array in self._solve(problem, own)])
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate(list(groups.values())))
        return [np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)]

    def _solve(self, problem: Any, inputs: Inputs) -> list[np.ndarray]:
        linearizer = self.design.linearizer or Autodiff()
        sigma, known = (a[0] if len(a) == 1 else a for a in (inputs.sigma, *inputs.args))
        fits = solve_batch(
            problem,
            inputs.start,
            observed=inputs.observed,
            sigma=sigma,
            args=(known,),
            linearizer=linearizer,
            robust=self.robust,
            stop=_STOP,
            own_starts=True,
            # Every member lacks other rows, so they cannot share a factor.
            path="once" if len(inputs.start) > _FEW else None,
        )
        params = np.asarray(fits.params)
        factors = None if self.robust is None else np.asarray(fits.weight_factors)
        found = marginals(problem, linearizer, inputs._replace(start=params), factors, self._picks)
        blocks, status = np.asarray(found.blocks), np.asarray(fits.status)
        singular = (status == Status.CONVERGED) & ~np.isfinite(blocks.sum((1, 2, 3)))
        return [
            params,
            blocks,
            np.asarray(found.times),
            ~np.isnan(inputs.observed) if factors is None else factors,
            np.where(singular, Status.SINGULAR, status),
            *map(np.asarray, (fits.iterations, fits.dof, fits.chi_square)),
        ]

    def _doubtful(self, solved: Solved) -> np.ndarray:
        """Failures, and bad fits so far from the start that they may be false minima."""
        doubtful = solved.status != Status.CONVERGED
        for member in np.flatnonzero(solved.chi_square > 100 * np.maximum(solved.dof, 1)):
            moves = np.abs(solved.values[member] - self.start)[: self.table.coordinates]
            doubtful[member] |= (moves > 1.0).any()
        return doubtful

    def _figure(self, present: np.ndarray) -> np.ndarray:
        if (key := present.tobytes()) not in self._figures:
            reference = self.anchors[: self.table.coordinates]
            self._figures[key] = self.design.rigid_part(present, reference)
        return self._figures[key]

    def _computed(self, epoch: Epoch, used: np.ndarray, given: np.ndarray) -> np.ndarray:
        """`given`, with the missing coordinates that this epoch's observations yield."""
        network, found = self.table.network, given.copy()
        places = np.where(np.isnan(given), None, given)[: 3 * len(network.points)].reshape(-1, 3)  # type: ignore[call-overload]
        points = {
            name: replace(point, x=x, y=y, z=z)
            for (name, point), (x, y, z) in zip(network.points.items(), places, strict=True)
        }
        observations = list(self.series.observations(epoch, used).values())
        table = NetworkTable(replace(network, points=points, observations=observations))
        usable = np.ones(len(observations), bool)
        found[: places.size] = approximation.start_values(table, usable, table.given, True)[
            : places.size
        ]
        found[self.table.coordinates :] = self.design.given[self.table.coordinates :]
        return found

    def _leave_out(self, present: np.ndarray, rows: np.ndarray, record: Record, why: str) -> None:
        self._note(present & rows, record, why)
        present &= ~rows

    def _note(self, rows: np.ndarray, record: Record, text: str) -> None:
        for member in np.flatnonzero(rows.any(1)).tolist():
            record.remark(member, f"{listing(self._labels[rows[member]], 3)}: {text}")
