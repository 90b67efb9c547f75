"""What is studied: a problem whose solution is taken as the truth, and its theory."""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jadjust.engine.fit import Fit
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.definition import Problem
from jadjust.engine.quality.defect import design_matrix
from jadjust.engine.solve import solve, solve_batch
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.network.network import Network
from jadjust.network.problem.preparation import prepare

_COLUMNS_AT_ONCE = 128
# A variance this far below the largest is one that a datum or a constraint holds at 0.
_HELD = 1e-12


class Names(NamedTuple):
    source: str | None
    unit: str | None  # of the judged parameters
    parameters: list[str]  # the judged ones, which come first
    observations: list[dict[str, Any]]


@dataclass(eq=False)
class Subject:
    """`problem.observed` is free of error. Arrays are flat, in the problem's order."""

    problem: Problem
    truth: Any
    linearizer: Any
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

    def adjust(self, observed: np.ndarray, robust: Any = None) -> Fit:
        # Left to itself, the engine would choose its path by the number of trials.
        with _quietly():
            return solve_batch(
                self.problem,
                self.truth,
                observed=observed.reshape(-1, *self.problem.structure.shape),
                robust=robust,
                linearizer=self.linearizer,
                own_starts=False,
                path="shared",
            )

    def errors(self, fits: Fit) -> np.ndarray:
        """Of the judged parameters, (trials, judged)."""
        judged, trials = len(self.deviations), len(fits.status)
        return _flat(fits.params, trials)[:, :judged] - _flat(self.truth, 1)[:, :judged]

    def coloured(self, noise: np.ndarray) -> np.ndarray:
        """Independent unit noise, given the problem's sigmas and correlations."""
        return self._mixed(noise, np.linalg.cholesky) * self.sigma

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Each row of `values` times the weight matrix."""
        scaled = np.where(np.isnan(self.exact), 0.0, values / self.sigma)
        return self._mixed(scaled, np.linalg.inv) / self.sigma

    def _mixed(self, values: np.ndarray, of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        blocks = zip(self.problem.structure.correlated, self.problem.correlations, strict=True)
        for rows, correlation in blocks:
            there = ~np.isnan(self.exact[rows])
            kept = np.where(there[:, None] & there[..., None], correlation, np.eye(rows.shape[1]))
            mixed = of(kept) @ values[:, rows].transpose(1, 2, 0)
            values = values.copy()
            values[:, rows] = mixed.transpose(2, 0, 1)
        return values


def subject_of(given: Any, start: Any, free: bool, linearizer: Any) -> tuple[Subject, Fit]:
    """The subject, and the adjustment of its exact observations."""
    if isinstance(given, Network):
        if start is not None:
            raise InputError("a network has its own start; name the other settings of the study")
        problem, start, names, pairs = _of_network(given, free, linearizer)
    elif isinstance(given, Problem):
        if free or (start is None and not isinstance(given, Conditions)):
            raise InputError("a Problem is studied as study(problem, start), and without `free`")
        problem, names, pairs = given, None, None
    else:
        raise InputError("study takes a Network or a Problem; read a file with jadjust.read(path)")
    with _quietly():
        fit = solve(problem, start, linearizer=linearizer)
    if not fit.converged:
        raise NotSolvedError(
            "the study takes the least-squares solution as its truth, but "
            + Status(int(fit.status)).message
        )
    digest = _digest(problem)
    problem = problem.replace(observed=np.asarray(problem.observed) + np.asarray(fit.residuals))
    truth = jax.tree.map(np.asarray, fit.params)
    with _quietly():
        fit = solve(problem, truth, linearizer=linearizer)
    if names is None or pairs is None:
        names = _numbered(problem, truth)
        pairs = np.repeat(np.arange(len(names.parameters)), 2).reshape(-1, 2)
    regions = region_covariances(fit, pairs)
    variances = np.zeros(len(names.parameters))
    variances[pairs] = np.maximum(regions[:, [0, 1], [0, 1]], 0.0)
    if names.unit:
        variances[variances < _HELD * variances.max(initial=0)] = 0
    product = variances[pairs].prod(1)
    regular = (product > 0) & (np.linalg.det(regions) > 1e-9 * product)
    blunder_sigma = np.ravel(fit.blunder_sigma)
    return Subject(
        problem,
        truth,
        linearizer,
        names,
        digest,
        int(fit.dof),
        pairs[regular],
        regions[regular],
        np.sqrt(variances),
        np.ravel(fit.redundancy),
        np.where(np.isfinite(blunder_sigma), blunder_sigma, 0.0),
    ), fit


def region_covariances(fit: Fit, pairs: np.ndarray) -> np.ndarray:
    """(..., m, 2, 2) for one adjustment or a batch. An interval's is a multiple of the identity."""
    members, count = fit.status.shape, int(pairs.max(initial=-1)) + 1
    size = _flat(fit.params, fit.status.size).shape[1]
    found = np.zeros((*members, len(pairs), 2, 2))
    width = min(_COLUMNS_AT_ONCE, max(size, 1))
    for first in range(0, count, width):
        columns = np.asarray(fit.covariance_times(np.eye(size, width, -first)))
        region, side = np.nonzero((first <= pairs) & (pairs < first + width))
        for other in range(2):
            entries = columns[..., pairs[region, other], pairs[region, side] - first]
            found[..., region, other, side] = entries
    single = pairs[:, 0] == pairs[:, 1]
    found[..., single, 0, 1] = found[..., single, 1, 0] = 0
    return found


def correlations_of_tests(subject: Subject, fit: Fit) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows at a time, the correlations of their w with every w: 0 where there is no test."""
    count = len(subject.exact)
    width = min(_COLUMNS_AT_ONCE, count)
    response = _residual_response(subject, fit)
    for first in range(0, count, width):
        rows = np.arange(first, min(first + width, count))
        covariances = -subject.weighted(response(np.eye(width, count, first)))[: len(rows)]
        yield rows, covariances * subject.blunder_sigma * subject.blunder_sigma[rows, None]


def _residual_response(subject: Subject, fit: Fit) -> Callable[[np.ndarray], np.ndarray]:
    """The function from rows of observation errors to the residuals that they leave."""
    from scipy.sparse import coo_array

    def by_differences(errors: np.ndarray) -> np.ndarray:
        steps = 0.1 * abs(errors) @ subject.sigma
        moves = errors * steps[:, None]
        both = subject.adjust(subject.exact + np.concatenate([moves, -moves])).residuals
        ahead, behind = np.asarray(both).reshape(2, *errors.shape)
        return (ahead - behind) / np.where(steps > 0, 2 * steps, 1.0)[:, None]

    if isinstance(subject.problem, Conditions):
        return by_differences
    rows, columns, values = design_matrix(subject.problem, subject.truth, subject.linearizer)
    shape = len(subject.exact), _flat(subject.truth, 1).shape[1]
    design = coo_array((values, (rows, columns)), shape=shape).tocsr()

    def by_design(errors: np.ndarray) -> np.ndarray:
        shifts = np.asarray(fit.covariance_times(design.T @ subject.weighted(errors).T))
        return (design @ shifts).T - errors

    return by_design


def _of_network(network: Network, free: bool, linearizer: Any) -> tuple[Any, Any, Names, Any]:
    layout = prepare(network, free, linearizer)
    layout.warn_of_exclusions()
    used = [network.observations[row] for row in layout.rows.tolist()]
    names = Names(
        network.source or None,
        "m",
        [f"{point} {axis}" for point, axis in layout.coordinates],
        [{"label": one.label, "kind": one.kind, "line": one.line} for one in used],
    )
    pairs = []
    for x, y, z in layout.point_parameters.tolist():
        in_plan = [(x, y)] if min(x, y) >= 0 else [(x, x), (y, y)]
        pairs += [pair for pair in (*in_plan, (z, z)) if pair[0] >= 0]
    return layout.problem, layout.start, names, np.array(pairs, int).reshape(-1, 2)


def _numbered(problem: Problem, truth: Any) -> Names:
    parameters = [
        f"params{jax.tree_util.keystr(path)}{list(index) or ''}"
        for path, leaf in jax.tree.leaves_with_path(truth)
        for index in np.ndindex(leaf.shape)
    ]
    rows = range(problem.observed.size)
    return Names(None, None, parameters, [{"label": f"observation {row}"} for row in rows])


def _flat(params: Any, members: int) -> np.ndarray:
    leaves = map(np.asarray, jax.tree.leaves(params))
    return np.concatenate([leaf.reshape(members, leaf.size // members) for leaf in leaves], axis=1)


def _digest(problem: Problem) -> str:
    structure, digest = problem.structure, hashlib.sha256()
    numbers = problem.observed, problem.sigma, problem.correlations, problem.constants, problem.args
    for leaf in jax.tree.leaves((numbers, structure.indices, structure.rows, structure.correlated)):
        digest.update(np.ascontiguousarray(leaf, "<f8").tobytes())
    return digest.hexdigest()


@contextmanager
def _quietly() -> Iterator[None]:
    """A study counts its failures itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)
        yield
