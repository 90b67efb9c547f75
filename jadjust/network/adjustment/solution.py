"""Solves a prepared network, and holds the engine's numbers on the host."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.quality.suspects import HostFit
from jadjust.engine.robust.estimators import DEFAULT, estimator
from jadjust.engine.solve import solve
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.network.adjustment.records import VarianceComponent
from jadjust.network.model.data import NetworkData
from jadjust.network.problem.definition import NetworkProblem, covariance_blocks
from jadjust.network.problem.preparation import prepare
from jadjust.network.starts.approximation import oriented, start_values

_DATUM_ROUNDS = 8
_SETTLED = 1e-7
# A variance factor this large may be a false minimum, and is worth a second start.
_ABSURD = 1e4
# So is a weight factor this small, if a start was this many metres off.
_REJECTED, _FAR = 0.01, 1.0
_SCALING_ROUNDS = 100
_GROUPS = dict.fromkeys(("dx", "dy", "dz"), "vector") | dict.fromkeys("xyz", "coordinates")


class AdjustmentSettings(NamedTuple):
    linearizer: Any
    robust: Any
    free: bool
    scale_groups: bool
    alpha: float
    power: float

    @property
    def reweighting(self) -> Any:
        """`robust` as a Robust, or None."""
        robust = "default" if self.robust is True else self.robust
        return estimator(robust) if isinstance(robust, str) else robust or None

    @property
    def robust_name(self) -> str | None:
        if self.reweighting is None:
            return None
        return DEFAULT if self.robust in (True, "default") else str(self.robust)


@dataclass(eq=False)
class Solution:
    layout: NetworkProblem
    fit: Any
    settings: AdjustmentSettings
    iterations: int

    @property
    def status(self) -> Status:
        return Status(int(self.fit.status))

    @cached_property
    def values(self) -> np.ndarray:
        """The adjusted or fixed value of every slot."""
        return self.layout.slot_values(np.asarray(self.fit.params))

    @cached_property
    def variances(self) -> np.ndarray:
        # The variance of a coordinate that the datum holds still may round to just below zero.
        return np.maximum(np.asarray(self.fit.variances()), 0)

    @cached_property
    def covariance_blocks(self) -> list[np.ndarray]:
        return [np.asarray(blocks) for blocks in self.fit.covariance_blocks()]

    def covariance_times(self, matrix: np.ndarray) -> np.ndarray:
        # Every width is compiled apart, so round it up.
        width = matrix.shape[1]
        padded = np.pad(matrix, ((0, 0), (0, max(8, 1 << (width - 1).bit_length()) - width)))
        return np.asarray(self.fit.covariance_times(padded))[:, :width]

    @cached_property
    def linearized(self) -> HostFit:
        return HostFit(
            self._design(),
            self._weight(),
            np.asarray(self.fit.residuals),
            np.asarray(self.fit.blunder_sigma),
            int(self.fit.dof),
            self.layout.problem.datum,
        )

    def without(self, blunders: np.ndarray) -> HostFit | None:
        """The plain adjustment of the observations less these blunders, if it converges."""
        layout = self.layout
        problem = layout.problem.replace(observed=layout.table.values[layout.rows] - blunders)
        fit = _quietly(problem, layout.start, self.settings.linearizer, None)
        return Solution(layout, fit, self.settings, 0).linearized if fit.converged else None

    @cached_property
    def groups(self) -> tuple[list[str], np.ndarray]:
        """The names of the variance components, and the number of each row's one."""
        given, numbers = self.layout.network.observations, {}  # type: ignore[var-annotated]
        used = map(given.__getitem__, self.layout.rows.tolist())
        names = (o.group or _GROUPS.get(o.kind, o.kind) for o in used)
        members = np.array([numbers.setdefault(name, len(numbers)) for name in names])
        return list(numbers), members

    def variance_components(self) -> list[VarianceComponent]:
        """Förstner's estimate: each group's share of vᵀPv over its share of the redundancy."""
        names, members = self.groups
        residuals = self.linearized.residuals
        shares = np.bincount(members, residuals * (self.linearized.weight @ residuals)).tolist()
        redundancies = np.bincount(members, np.asarray(self.fit.redundancy)).tolist()
        return [
            VarianceComponent(name, count, redundancy, max(share, 0) / redundancy)
            if redundancy > 1e-6
            else VarianceComponent(name, count, 0.0, None)
            for name, count, redundancy, share in zip(
                names, np.bincount(members).tolist(), redundancies, shares, strict=True
            )
        ]

    def _design(self) -> Any:
        from scipy.sparse import coo_array

        layout = self.layout
        rows, columns, values = layout.design_matrix(np.asarray(self.fit.params))
        return coo_array(
            (np.nan_to_num(values), (rows, columns)), shape=(len(layout.rows), len(layout.slots))
        ).tocsr()

    def _weight(self) -> Any:
        from scipy.sparse import coo_array

        layout, entries, first = self.layout, [], 0
        roots = np.sqrt(np.asarray(self.fit.weight_factors))
        blocks = covariance_blocks(layout.table, layout.row_of >= 0)
        for block in blocks or [layout.table.sigmas[layout.rows] ** 2]:
            rows = first + np.arange(len(block))
            first += len(block)
            if block.ndim == 1:
                entries.append((1 / block, rows, rows))
            else:
                # An observation of no weight is absent, and so no longer correlated.
                kept = roots[rows] > 0
                inverse = np.linalg.inv(
                    np.where(np.outer(kept, kept), block, np.diag(1.0 - kept))
                ).ravel()
                entries.append((inverse, np.repeat(rows, len(rows)), np.tile(rows, len(rows))))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return coo_array((values * roots[rows] * roots[columns], (rows, columns))).tocsr()


def solve_network(network: NetworkData, settings: AdjustmentSettings) -> Solution:
    if not isinstance(network, NetworkData):
        raise InputError("adjust takes a Network; read a file first with jadjust.read(path)")
    _ = settings.reweighting  # a misspelt name is found before the work
    layout = prepare(network, settings.free, settings.linearizer)
    solution = _in_datum(layout, layout.start, settings)
    solution = _or_from_computed_starts(solution)
    if settings.scale_groups:
        solution = _with_scaled_groups(solution)
    where = f"{network.source}: " if network.source else ""
    if not np.isfinite(np.asarray(solution.fit.residuals)).all():
        raise NotSolvedError(f"{where}{solution.status.message}")
    if not solution.fit.converged:
        warnings.warn(f"{where}{solution.status.message}", NotConvergedWarning, stacklevel=3)
    return solution


def each_row(*columns: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Rows of plain Python numbers with None for NaN, made a few thousand at a time."""
    for first in range(0, len(columns[0]), 4096):
        parts = [column[first : first + 4096] for column in columns]
        yield from zip(*(np.where(np.isfinite(p), p, None).tolist() for p in parts), strict=True)  # type: ignore[call-overload]


def _quietly(problem: Any, start: np.ndarray, linearizer: Any, robust: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)
        return solve(problem, start, linearizer=linearizer, robust=robust)


def _in_datum(layout: NetworkProblem, start: np.ndarray, settings: AdjustmentSettings) -> Solution:
    """Solve. The datum's constraints are linear, so take them again until they hold there."""
    iterations = 0
    for rounds_left in reversed(range(_DATUM_ROUNDS)):
        fit = _quietly(layout.problem, start, settings.linearizer, settings.reweighting)
        iterations += int(fit.iterations)
        params = np.asarray(fit.params)
        if not (layout.defect and rounds_left and fit.converged):
            break
        if np.abs(params - start)[: len(layout.coordinates)].max() < _SETTLED:
            break
        null = layout.null_space(params)
        if null.shape[1] != layout.defect:
            break
        layout.set_datum(null)
        start = params
    return Solution(layout, fit, settings, iterations)


def _or_from_computed_starts(first: Solution) -> Solution:
    """Wrong approximate coordinates, such as x and y swapped, must not decide the result."""
    layout, table, fit = first.layout, first.layout.table, first.fit
    doubted = table.adjusted & np.isfinite(table.given)
    doubted[table.coordinates :] = doubted[layout.slots[layout.datum]] = False
    if not doubted.any():
        return first
    misfit = _misfit(fit)
    # Reweighting hides a false minimum, by rejecting the observations that speak against it.
    hidden = np.min(np.asarray(fit.weight_factors)) < _REJECTED and (
        np.abs(first.values - table.given)[doubted].max() > _FAR
        or np.abs(np.asarray(fit.residuals) / table.sigmas[layout.rows]).max() > _ABSURD**0.5
    )
    if misfit < _ABSURD * max(int(fit.dof), 1) and not hidden:
        return first
    usable = layout.row_of >= 0
    values = start_values(table, usable, np.where(doubted, np.nan, table.given), free=False)
    values = oriented(table, usable, np.where(np.isnan(values), layout.values, values))
    layout = replace(layout, values=values, notes=list(layout.notes))
    second = _in_datum(layout, layout.start, first.settings)
    if not _misfit(second.fit) < 0.99 * misfit:
        return first
    errors = np.where(doubted, np.nan_to_num(np.abs(second.values - table.given)), 0)
    layout.notes.append(
        "the approximate coordinates led astray, so computed ones were used; the worst is "
        f"point {table.names[int(np.argmax(errors)) // 3]}, {errors.max():.1f} m off"
    )
    return second


def _misfit(fit: Any) -> float:
    """Chi-square, in which an observation that lost its weight counts as three sigmas off."""
    lost = np.maximum(1 - np.asarray(fit.weight_factors), 0).sum()
    return float(fit.chi_square) + 9 * lost if fit.converged else math.inf


def _with_scaled_groups(solution: Solution) -> Solution:
    layout, table = solution.layout, solution.layout.table
    names, members = solution.groups
    total = np.ones(len(names))
    # With less than one degree of freedom a component is mere noise, and tends to run to zero.
    free = np.array([c.redundancy >= 1 for c in solution.variance_components()])
    for _ in range(_SCALING_ROUNDS):
        components = solution.variance_components()
        factors = np.array([math.sqrt(c.variance_factor or 0) for c in components])
        free &= total * factors > 1e-3
        factors[~free] = 1
        if np.abs(factors - 1).max() < 1e-5 or not solution.fit.converged:
            break
        total *= factors
        table.sigmas[layout.rows] *= factors[members]
        layout.problem = layout.problem.replace(sigma=table.sigmas[layout.rows])
        solution = _in_datum(layout, np.asarray(solution.fit.params), solution.settings)
    else:
        layout.notes.append("the variance components did not settle; join the weak groups")
    scaled = ", ".join(f"{name} by {scale:.4g}" for name, scale in zip(names, total, strict=True))
    layout.notes.append(f"sigmas were multiplied: {scaled}")
    if not free.all():
        weak = ", ".join(np.array(names)[~free])
        layout.notes.append(f"too little redundancy or misfit to estimate the sigmas of: {weak}")
    return solution
