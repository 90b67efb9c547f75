"""Solves a prepared network, and holds the engine's numbers on the host."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from jadjust.engine.fit import NumpyFit
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.quality.suspects import HostFit
from jadjust.engine.robust.estimators import DEFAULT, Robust, estimator
from jadjust.engine.solve import solve_on_host
from jadjust.engine.status import Status
from jadjust.errors import listing
from jadjust.network.adjustment.faults.model import HostModel
from jadjust.network.adjustment.faults.search import Diagnosis
from jadjust.network.adjustment.records import VarianceComponent
from jadjust.network.adjustment.weights import weight_matrix
from jadjust.network.problem.definition import NetworkProblem

if TYPE_CHECKING:
    from jax import Array
    from scipy.sparse import csr_array

# The datum is taken again until no coordinate moves this many metres, or at most so often.
_SETTLED, _DATUM_ROUNDS = 1e-7, 8
# A group with less redundancy than this has none, but for rounding.
_NO_REDUNDANCY = 1e-6
_ROWS_AT_ONCE = 4096
_GROUPS = dict.fromkeys(("dx", "dy", "dz"), "vector") | dict.fromkeys("xyz", "coordinates")


class AdjustmentSettings(NamedTuple):
    """The arguments of `adjust`."""

    linearizer: Linearizer | None
    robust: Robust | str | bool | None
    free: bool
    scale_groups: bool
    alpha: float
    power: float
    corrections: str | Sequence[str] | None = None
    reduce_rounds: bool = False

    @property
    def reweighting(self) -> Robust | None:
        """`robust` as a Robust, or None."""
        robust = "default" if self.robust is True else self.robust
        return estimator(robust) if isinstance(robust, str) else robust or None

    @property
    def robust_name(self) -> str | None:
        if self.reweighting is None:
            return None
        return DEFAULT if self.robust in (True, "default") else str(self.robust)


class SetAside(NamedTuple):
    """Rows that have no weight from the start, and the model that gives their residuals."""

    rows: list[int]
    model: HostModel


@dataclass(eq=False)
class Solution:
    """A network's fit.

    Attributes:
        iterations: Those of all rounds of the datum.
        set_aside: What a robust fit was told to leave out.
        diagnose: Gives the explanation of the misfit, if there is one, when it is first needed.
        unsettled: The names of the points that keep it from converging.
    """

    prepared: NetworkProblem
    fit: NumpyFit
    settings: AdjustmentSettings
    iterations: int
    set_aside: SetAside | None = None
    diagnose: Callable[[], Diagnosis | None] | None = None
    unsettled: tuple[str, ...] = ()

    @cached_property
    def diagnosis(self) -> Diagnosis | None:
        return self.diagnose() if self.diagnose else None

    @property
    def advice(self) -> str:
        """What to do about the status."""
        if not self.unsettled:
            return self.status.message
        one, names = len(self.unsettled) == 1, listing(self.unsettled)
        cause = f"point {names} keeps" if one else f"points {names} keep"
        if self.diagnosis and self.diagnosis.best.faults and not self.settings.reweighting:
            return (
                f"{cause} the iteration from converging; correct or remove the suspects, "
                "or adjust robustly (--robust, or robust=True in Python)"
            )
        return (
            f"{cause} the iteration from converging, so check the observations and approximate "
            f"coordinates there: {self.status.message}"
        )

    @property
    def status(self) -> Status:
        return Status(int(self.fit.status))

    @cached_property
    def values(self) -> np.ndarray:
        """The adjusted or fixed value of every slot."""
        return self.prepared.slot_values(np.asarray(self.fit.params))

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
            weight_matrix(self.prepared, self.fit),
            np.asarray(self.fit.residuals),
            np.asarray(self.fit.blunder_sigma),
            int(self.fit.dof),
            self.prepared.problem.datum,
        )

    def without(self, blunders: np.ndarray, start: np.ndarray | None = None) -> HostFit | None:
        """The plain adjustment of the observations less these blunders, if it converges."""
        prepared = copy.copy(self.prepared)
        start = prepared.start if start is None else start
        problem = prepared.problem.replace(observed=prepared.table.values[prepared.rows] - blunders)
        prepared.problem = problem
        plain = in_datum(prepared, start, self.settings._replace(robust=None))
        return plain.linearized if plain.fit.converged else None

    @cached_property
    def groups(self) -> tuple[list[str], np.ndarray]:
        """The names of the variance components, and the number of each row's one."""
        numbers: dict[str, int] = {}
        used = map(self.prepared.network.observations.__getitem__, self.prepared.rows.tolist())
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
            if redundancy > _NO_REDUNDANCY
            else VarianceComponent(name, count, 0.0, None)
            for name, count, redundancy, share in zip(
                names, np.bincount(members).tolist(), redundancies, shares, strict=True
            )
        ]

    def _design(self) -> "csr_array":
        from scipy.sparse import coo_array

        prepared = self.prepared
        rows, columns, values = prepared.design_matrix(np.asarray(self.fit.params))
        return coo_array(
            (np.nan_to_num(values), (rows, columns)),
            shape=(len(prepared.rows), len(prepared.slots)),
        ).tocsr()


def each_row(*columns: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Rows of plain Python numbers with None for NaN, made a few thousand at a time."""
    for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
        parts = [column[first : first + _ROWS_AT_ONCE] for column in columns]
        yield from zip(*map(with_none, parts), strict=True)


def with_none(values: np.ndarray) -> list[float | None]:
    """Plain Python numbers, with None for what is not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def in_datum(
    prepared: NetworkProblem,
    start: np.ndarray,
    settings: AdjustmentSettings,
    set_aside: SetAside | None = None,
) -> Solution:
    """Solve. The datum's constraints are linear, so take them again until they hold there."""
    iterations = 0
    for rounds_left in reversed(range(_DATUM_ROUNDS)):
        problem = prepared.problem
        if set_aside:
            observed = np.array(problem.observed)
            observed[set_aside.rows] = np.nan
            problem = problem.replace(observed=observed)
        fit = solve_on_host(problem, start, settings.linearizer, settings.reweighting)
        iterations += int(fit.iterations)
        params = np.asarray(fit.params)
        if not (prepared.defect and rounds_left and fit.converged):
            break
        if np.abs(params - start)[: len(prepared.coordinates)].max() < _SETTLED:
            break
        null = prepared.null_space(params)
        if null.shape[1] != prepared.defect:
            break
        prepared.set_datum(null)
        start = params
    if set_aside:
        residuals, misclosures = np.array(fit.residuals), set_aside.model.misclosures
        residuals[set_aside.rows] = misclosures(prepared.slot_values(params))[set_aside.rows]
        fit = replace(fit, residuals=cast("Array", residuals))
    return Solution(prepared, fit, settings, iterations, set_aside)
