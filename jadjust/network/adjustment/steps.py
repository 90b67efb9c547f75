"""The steps from a network to its solution, each of which may solve again."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import replace
from itertools import compress

import numpy as np

from jadjust.engine.ahead import expect_solution
from jadjust.engine.fit import Fit
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.status import Status
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.linalg.threads import one_blas_thread
from jadjust.network.adjustment.faults import weakness
from jadjust.network.adjustment.faults.explanation import Explanation
from jadjust.network.adjustment.faults.model import HostModel
from jadjust.network.adjustment.minima import explained
from jadjust.network.adjustment.scaling import with_scaled_groups
from jadjust.network.adjustment.solution import AdjustmentSettings, Solution, in_datum
from jadjust.network.model.corrections import chosen_corrections
from jadjust.network.model.data import NetworkData
from jadjust.network.model.rounds import with_reduced_rounds
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.correcting import corrected
from jadjust.network.problem.preparation import prepare
from jadjust.network.starts.approximation import oriented, start_values
from jadjust.network.starts.solver import computed_places

# A variance factor this large may be a false minimum, and is worth a second start.
_ABSURD = 1e4
# So is a weight factor this small, if a start was this many metres off.
_REJECTED, _FAR = 0.01, 1.0
# The second start must lower the misfit to this share, or it has found the same minimum.
_BETTER = 0.99
# Each round leaves out many points that are determined only to second order, and solves again.
_MOST_ROUNDS = 8
_THREADS_FROM = 2000  # observations; with fewer, the matrices are too small for BLAS's threads


def solve_network(network: NetworkData, settings: AdjustmentSettings) -> Solution:
    if not isinstance(network, NetworkData):
        raise InputError("adjust takes a Network; read a file first with jadjust.read(path)")
    _ = settings.reweighting  # a misspelt name is found before the work
    with one_blas_thread() if len(network.observations) < _THREADS_FROM else nullcontext():
        solution = _best_solution(network, settings)
    where = f"{network.source}: " if network.source else ""
    if not np.isfinite(np.asarray(solution.fit.residuals)).all():
        raise NotSolvedError(f"{where}{solution.advice}")
    if not solution.fit.converged:
        warnings.warn(f"{where}{solution.advice}", NotConvergedWarning, stacklevel=3)
    return solution


def _best_solution(network: NetworkData, settings: AdjustmentSettings) -> Solution:
    network, notes = _with_field_reductions(network, settings)
    prepared = prepare(network, settings.free, settings.linearizer)
    expect_solution(prepared.problem, prepared.start, settings.linearizer, settings.reweighting)
    flat: list[tuple[str, str]] = []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        solution = in_datum(prepared, prepared.start, settings)
        solution = explained(_or_from_computed_starts(solution))
        if not rounds_left or not (more := _second_order(solution)).any():
            break
        flat += compress(prepared.coordinates, more[prepared.slots])
        prepared = prepare(network, settings.free, settings.linearizer, flat)
    told = solution.prepared.notes
    told[:0] = [note for note in notes if note not in told]
    told += _caveats(settings.reweighting)
    if not solution.fit.converged:
        solution.unsettled = _unsettled(solution)
    return with_scaled_groups(solution) if settings.scale_groups else solution


def _caveats(robust: Robust | None) -> list[str]:
    if robust is None or not robust._trims:
        return []
    return [
        "lts keeps only the observations that fit best, so the sigmas are several times too small "
        "and the tests mean little; for figures to rely on, use lts:k0=3, mm or snooping"
    ]


def _with_field_reductions(
    network: NetworkData, settings: AdjustmentSettings
) -> tuple[NetworkData, list[str]]:
    """The network with the means of its rounds and the corrections that were asked for."""
    notes: list[str] = []
    if settings.reduce_rounds and network.observations:
        NetworkTable(network)  # it refuses what no mean can be taken of
        network, told = with_reduced_rounds(network, computed_places)
        notes += told.values()
    if corrections := chosen_corrections(settings.corrections):
        plain = prepare(network, settings.free, settings.linearizer)
        network, more = corrected(plain, corrections)
        notes += plain.input_notes + more
    return network, notes


def _second_order(solution: Solution) -> np.ndarray:
    """The mask of the coordinates that must be left out, for lack of a regular solution."""
    prepared, converged = solution.prepared, bool(solution.fit.converged)
    if not np.isfinite(np.asarray(solution.fit.residuals)).all() or (
        converged and not weakness.may_bend(prepared, solution.values, solution.covariance_blocks)
    ):
        return np.zeros(prepared.table.size, dtype=bool)
    if diagnosis := solution.diagnosis:
        best = diagnosis.best
        keeps_all = converged and solution.settings.reweighting is None
        at = Explanation(best.model, () if keeps_all else best.faults, best.values)
    else:
        at = Explanation(HostModel(prepared), (), solution.values)
    with np.errstate(all="ignore"):
        found = weakness.second_order(at, converged)
        # Two tapes that do not meet would also fit if one of their ends were released.
        if at.released and not converged and not found.any():
            found = weakness.second_order(Explanation(at.model, (), solution.values), converged)
    return found


def _unsettled(solution: Solution) -> tuple[str, ...]:
    """The points that keep a solution from converging."""
    diagnosis, fit = solution.diagnosis, solution.fit
    model = diagnosis.best.model if diagnosis else HostModel(solution.prepared)
    residuals, factors = np.asarray(fit.residuals), np.asarray(fit.weight_factors)
    points: list[int] = []
    if not np.isfinite(residuals).all():
        points = model.points_of(np.flatnonzero(~np.isfinite(residuals)))
    elif diagnosis and diagnosis.best.faults:
        points = diagnosis.best.released + model.points_of(diagnosis.best.rejected)
    elif solution.status in (Status.MAX_REWEIGHTINGS, Status.SINGULAR) and factors.min() < 1:
        points = model.points_of(np.flatnonzero(factors <= (1 + factors.min()) / 2))
    if not points:
        with np.errstate(all="ignore"):
            points = weakness.unsettled(Explanation(model, (), solution.values))
    adjusted = [k for k in points if (solution.prepared.point_parameters[k] >= 0).any()]
    released = diagnosis.best.released if diagnosis else []
    return tuple(model.table.names[k] for k in dict.fromkeys(released + adjusted or points))


def _or_from_computed_starts(first: Solution) -> Solution:
    """Wrong approximate coordinates, such as x and y swapped, must not decide the result."""
    prepared, table, fit = first.prepared, first.prepared.table, first.fit
    doubted = table.adjusted & np.isfinite(table.given)
    doubted[table.coordinates :] = doubted[prepared.slots[prepared.datum]] = False
    if not doubted.any():
        return first
    misfit = _misfit(fit)
    # Reweighting hides a false minimum, by rejecting the observations that speak against it.
    hidden = np.min(np.asarray(fit.weight_factors)) < _REJECTED and (
        np.abs(first.values - table.given)[doubted].max() > _FAR
        or np.abs(np.asarray(fit.residuals) / table.sigmas[prepared.rows]).max() > _ABSURD**0.5
    )
    if misfit < _ABSURD * max(int(fit.dof), 1) and not hidden:
        return first
    usable = prepared.row_of >= 0
    values = start_values(table, usable, np.where(doubted, np.nan, table.given), free=False)
    values = oriented(table, usable, np.where(np.isnan(values), prepared.values, values))
    prepared = replace(prepared, values=values, notes=list(prepared.notes))
    second = in_datum(prepared, prepared.start, first.settings)
    if not _misfit(second.fit) < _BETTER * misfit:
        return first
    errors = np.where(doubted, np.nan_to_num(np.abs(second.values - table.given)), 0)
    prepared.notes.append(
        "the approximate coordinates led astray, so computed ones were used; the worst is "
        f"point {table.names[int(np.argmax(errors)) // 3]}, {errors.max():.1f} m off"
    )
    return second


def _misfit(fit: Fit) -> float:
    """Chi-square, in which an observation that lost its weight counts as three sigmas off."""
    lost = np.maximum(1 - np.asarray(fit.weight_factors), 0).sum()
    return float(fit.chi_square) + 3**2 * lost if fit.converged else math.inf
