"""What is studied: a problem whose solution is taken as the truth, and its theory."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import numpy as np

from jadjust.arrays import PyTree, Values, array_module
from jadjust.engine.ahead import expect_solution
from jadjust.engine.fit import Fit
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.solve import solve, solve_batch
from jadjust.engine.status import Status
from jadjust.errors import NotSolvedError, quietly
from jadjust.studies.arguments import PosedProblem

COLUMNS_AT_ONCE = 128  # of a covariance matrix, which bounds the memory
# A variance this far below the largest is one that a datum or a constraint holds at 0.
_HELD = 1e-12
_FLAT_ELLIPSE = 1e-9  # where 1 − ρ² is less, an ellipse is a line and can cover nothing


class Names(NamedTuple):
    source: str | None
    unit: str | None  # of the judged parameters
    parameters: list[str]  # the judged ones, which come first
    observations: list[dict[str, object]]
    # For each point of a network: the parameters of x, y and z, or -1, and their values if fixed.
    points: dict[str, tuple[np.ndarray, np.ndarray]]


class Mixing(NamedTuple):
    """A matrix for each block of correlated observations."""

    rows: tuple[Values, ...]
    matrices: tuple[Values, ...]

    def applied(self, values: Values) -> Values:
        """To each row of `values`."""
        for rows, matrices in zip(self.rows, self.matrices, strict=True):
            mixed = (matrices @ values[:, rows].transpose(1, 2, 0)).transpose(2, 0, 1)
            if isinstance(values, np.ndarray):
                values = values.copy()
                values[:, rows] = mixed
            else:
                values = values.at[:, rows].set(mixed)
        return values


@dataclass(eq=False)
class Subject:
    """`problem.observed` is free of error. Arrays are flat, in the problem's order."""

    problem: Problem
    truth: PyTree
    linearizer: Linearizer
    names: Names
    digest: str
    dof: int
    pairs: np.ndarray  # (m, 2): the parameters of each ellipse; one twice for an interval
    regions: np.ndarray  # their covariances, (m, 2, 2)
    deviations: np.ndarray  # the least-squares sigma of each judged parameter
    redundancy: np.ndarray
    blunder_sigma: np.ndarray  # 0 where nothing checks the observation

    @property
    def exact(self) -> np.ndarray:
        return np.ravel(self.problem.observed)

    @property
    def sigma(self) -> np.ndarray:
        return np.where(np.isnan(self.exact), 1.0, np.ravel(self.problem.sigma))

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.exact))

    @property
    def is_free(self) -> bool:
        return self.problem.datum is not None

    @property
    def error_scale(self) -> np.ndarray:
        """`deviations`, but infinite for a parameter that is held, whose error must not count."""
        return np.where(self.deviations > 0, self.deviations, np.inf)

    def adjust(
        self,
        observed: Values,
        robust: Robust | None = None,
        path: Literal["shared"] | None = "shared",
    ) -> Fit:
        """Without a `path`, the engine chooses one by the number of trials."""
        with quietly():
            return solve_batch(
                self.problem,
                self.truth,
                observed=observed.reshape(-1, *self.problem.structure.shape),
                robust=robust,
                linearizer=self.linearizer,
                own_starts=False,
                path=path,
            )

    def errors(self, fits: Fit) -> Values:
        """Of the judged parameters, (trials, judged)."""
        flatten, judged = ParameterLayout.of(self.truth).flatten, len(self.deviations)
        return flatten(fits.params)[:, :judged] - flatten(self.truth)[None, :judged]

    def coloured(self, noise: Values) -> Values:
        """Independent unit noise, given the problem's sigmas and correlations."""
        return self.roots.applied(noise) * self.sigma

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Each row of `values` times the weight matrix."""
        scaled = np.where(np.isnan(self.exact), 0.0, values / self.sigma)
        return np.asarray(self.inverses.applied(scaled)) / self.sigma

    @cached_property
    def roots(self) -> Mixing:
        return self._of_correlations(np.linalg.cholesky)

    @cached_property
    def inverses(self) -> Mixing:
        return self._of_correlations(np.linalg.inv)

    def _of_correlations(self, function: Callable[[np.ndarray], np.ndarray]) -> Mixing:
        matrices, blocks = [], self.problem.structure.correlated
        for rows, correlation in zip(blocks, self.problem.correlations, strict=True):
            there = ~np.isnan(self.exact[rows])
            kept = np.where(there[:, None] & there[..., None], correlation, np.eye(rows.shape[1]))
            matrices.append(function(kept))
        return Mixing(tuple(blocks), tuple(matrices))


def subject_of(posed: PosedProblem, linearizer: Linearizer) -> tuple[Subject, Fit]:
    """The subject, and the adjustment of its exact observations."""
    if posed.prepared is not None:
        expect_solution(posed.problem, posed.prepared.start, linearizer, None)
    with quietly():
        fit = solve(posed.problem, posed.start, linearizer=linearizer)
        if not fit.converged:
            raise NotSolvedError(
                "the study takes the least-squares solution as its truth, but "
                + Status(int(fit.status)).message
            )
        exact = np.asarray(posed.problem.observed) + np.asarray(fit.residuals)
        problem, truth = posed.problem.replace(observed=exact), jax.tree.map(np.asarray, fit.params)
        fit = solve(problem, truth, linearizer=linearizer)
    names, pairs = _names(posed, truth), _pairs(posed, truth)
    regions = np.asarray(region_covariances(fit, pairs))
    variances = np.zeros(len(names.parameters))
    variances[pairs] = np.maximum(regions[:, [0, 1], [0, 1]], 0.0)
    if names.unit:
        variances[variances < _HELD * variances.max(initial=0)] = 0
    product = variances[pairs].prod(1)
    regular = (product > 0) & (np.linalg.det(regions) > _FLAT_ELLIPSE * product)
    blunder_sigma = np.ravel(fit.blunder_sigma)
    return Subject(
        problem=problem,
        truth=truth,
        linearizer=linearizer,
        names=names,
        digest=_digest(posed.problem),
        dof=int(fit.dof),
        pairs=pairs[regular],
        regions=regions[regular],
        deviations=np.sqrt(variances),
        redundancy=np.ravel(fit.redundancy),
        blunder_sigma=np.where(np.isfinite(blunder_sigma), blunder_sigma, 0.0),
    ), fit


def region_covariances(fit: Fit, pairs: np.ndarray) -> Values:
    """(..., m, 2, 2) for one adjustment or a batch. An interval's is a multiple of the identity."""
    members, count = fit.status.shape, int(pairs.max(initial=-1)) + 1
    size = ParameterLayout.of(fit.params, len(members)).size
    xp, width = array_module(fit.status), min(COLUMNS_AT_ONCE, max(size, 1))
    found = xp.zeros((*members, len(pairs), 2, 2))
    down, across = np.broadcast_arrays(pairs[:, :, None], pairs[:, None])
    is_used = (down != across) | np.eye(2, dtype=bool)[None]
    for first in range(0, count, width):
        columns = xp.asarray(fit.covariance_times(np.eye(size, width, -first)))
        here = is_used & (first <= across) & (across < first + width)
        found = xp.where(here, columns[..., down, np.clip(across - first, 0, width - 1)], found)
    return found


def _names(posed: PosedProblem, truth: PyTree) -> Names:
    """Of a network only the coordinates are judged, and of a problem all parameters."""
    if (prepared := posed.prepared) is not None:
        used = [prepared.network.observations[row] for row in prepared.rows.tolist()]
        values = prepared.slot_values(np.asarray(truth))[: prepared.table.coordinates]
        places = zip(prepared.point_parameters, values.reshape(-1, 3), strict=True)
        return Names(
            source=posed.source,
            unit=posed.unit,
            parameters=[f"{point} {axis}" for point, axis in prepared.coordinates],
            observations=[{"label": one.label, "kind": one.kind, "line": one.line} for one in used],
            points=dict(zip(prepared.table.names, places, strict=True)),
        )
    parameters = [
        f"params{jax.tree_util.keystr(path)}{list(index) or ''}"
        for path, leaf in jax.tree.leaves_with_path(truth)
        for index in np.ndindex(leaf.shape)
    ]
    rows = range(posed.problem.observed.size)
    return Names(None, None, parameters, [{"label": f"observation {row}"} for row in rows], {})


def _pairs(posed: PosedProblem, truth: PyTree) -> np.ndarray:
    """A point has an ellipse in plan, and every other judged parameter an interval."""
    if posed.prepared is None:
        return np.arange(ParameterLayout.of(truth).size).repeat(2).reshape(-1, 2)
    pairs = []
    for x, y, z in posed.prepared.point_parameters.tolist():
        in_plan = [(x, y)] if min(x, y) >= 0 else [(x, x), (y, y)]
        pairs += [pair for pair in (*in_plan, (z, z)) if pair[0] >= 0]
    return np.array(pairs, int).reshape(-1, 2)


def _digest(problem: Problem) -> str:
    structure, digest = problem.structure, hashlib.sha256()
    numbers = problem.observed, problem.sigma, problem.correlations, problem.constants, problem.args
    for leaf in jax.tree.leaves((numbers, structure.indices, structure.rows, structure.correlated)):
        digest.update(np.ascontiguousarray(leaf, "<f8").tobytes())
    return digest.hexdigest()
