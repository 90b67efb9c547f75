"""The reliability of each observation, and the suspects."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jadjust.engine import reliability
from jadjust.engine.quality.suspects import reweighted_suspects, search_alpha, snoop
from jadjust.network.adjustment.records import AdjustedObservation, Suspect
from jadjust.network.adjustment.solution import Solution, each_row
from jadjust.network.model.table import Stack
from jadjust.network.problem.definition import NetworkProblem

# The search keeps one number for each observation and suspect.
_MOST_SUSPECTS = 200
_SEARCH_NUMBERS = 10_000_000
_SHIFT_NUMBERS = 2_000_000


def columns(solution: Solution) -> dict[str, np.ndarray]:
    """The numeric fields of AdjustedObservation."""
    layout, fit, settings = solution.layout, solution.fit, solution.settings
    linearized = solution.linearized
    standardized = np.asarray(fit.standardized)
    factor = float(fit.chi_square) / linearized.dof if linearized.dof > 1 else 0.0
    sigmas = linearized.blunder_sigma
    bias = reliability.minimal_detectable_bias(sigmas, settings.alpha, settings.power)
    absorbed = np.maximum(linearized.weight.diagonal() - 1 / sigmas**2, 0)
    return {
        "value": layout.table.values[layout.rows],
        "sigma": layout.table.sigmas[layout.rows],
        "residual": linearized.residuals,
        "redundancy": np.asarray(fit.redundancy),
        "standardized": standardized,
        "tau": standardized / (math.sqrt(factor) or math.nan),
        "weight_factor": np.asarray(fit.weight_factors),
        "mdb": bias,
        "effect": bias * _own_shifts(solution),
        "distortion": bias * np.sqrt(absorbed),
    }


def observations(
    solution: Solution, numbers: dict[str, np.ndarray]
) -> Iterator[AdjustedObservation]:
    given = solution.layout.network.observations
    rows = each_row(*(numbers[name] for name in AdjustedObservation._fields[3:]))
    for index, row in zip(solution.layout.rows.tolist(), rows, strict=True):
        yield AdjustedObservation._make((index, given[index].kind, given[index].points, *row))


def most_suspects(observations: int) -> int:
    return max(10, min(_MOST_SUSPECTS, _SEARCH_NUMBERS // observations))


def suspects(solution: Solution) -> list[Suspect]:
    layout, settings, linearized = solution.layout, solution.settings, solution.linearized
    alpha = search_alpha(settings.alpha, len(layout.rows))
    if settings.reweighting is None:
        with_tau, most = layout.network.aposteriori, most_suspects(len(layout.rows))
        findings = snoop(linearized, solution.without, alpha, with_tau, most)
    else:
        factors = np.asarray(solution.fit.weight_factors)
        adjusted = np.zeros(len(layout.rows))
        for stack, covariances in zip(layout.stacks, solution.covariance_blocks, strict=True):
            jacobian = _at_own_columns(layout, stack, linearized.design)
            rows = layout.row_of[stack.observations]
            adjusted[rows] = np.einsum("mi,mij,mj->m", jacobian, covariances, jacobian)
        stated = layout.table.sigmas[layout.rows] ** 2
        findings = reweighted_suspects(linearized.residuals, stated, adjusted, factors, alpha)
    found = []
    for row, standardized, tau, blunder, sigma, rivals in findings:
        index = int(layout.rows[row])
        given = layout.network.observations[index]
        found.append(
            Suspect(
                index,
                given.kind,
                given.points,
                standardized,
                tau if math.isfinite(tau) else None,
                blunder,
                sigma,
                tuple(layout.rows[list(rivals)].tolist()),
            )
        )
    return found


def _at_own_columns(layout: NetworkProblem, stack: Stack, matrix: Any) -> np.ndarray:
    """The (m, k) entries of a sparse matrix like A, at the stack's rows and their parameters."""
    rows, parameters = layout.row_of[stack.observations], layout.parameter_of[stack.slots]
    entries = matrix[np.repeat(rows, parameters.shape[1]), parameters.ravel()]
    return np.where(parameters >= 0, entries.reshape(parameters.shape), 0.0)


def _own_shifts(solution: Solution) -> np.ndarray:
    """How far a unit error in each observation moves the furthest moved of its own points."""
    layout, linearized = solution.layout, solution.linearized
    pulls = linearized.weight @ linearized.design
    pulls.sum_duplicates()
    pulls.eliminate_zeros()
    pulled = np.diff(pulls.indptr)
    chunk = max(1, min(256, _SHIFT_NUMBERS // len(layout.slots)))
    largest = np.zeros(len(layout.rows))
    for stack, covariances in zip(layout.stacks, solution.covariance_blocks, strict=True):
        rows, parameters = layout.row_of[stack.observations], layout.parameter_of[stack.slots]
        own_pulls = _at_own_columns(layout, stack, pulls)
        shifts = np.einsum("mij,mj->mi", covariances, own_pulls)
        # A correlated error may also pull at its neighbours' columns, which the blocks lack.
        members = np.flatnonzero(np.count_nonzero(own_pulls, axis=1) != pulled[rows])
        for first in range(0, len(members), chunk):
            some = members[first : first + chunk]
            everywhere = linearized.shifts(rows[some]).T
            own = np.take_along_axis(everywhere, parameters[some], axis=1)
            shifts[some] = np.where(parameters[some] >= 0, own, 0.0)
        for end in stack.ends():
            largest[rows] = np.maximum(largest[rows], np.linalg.norm(shifts[:, end], axis=1))
    return largest
