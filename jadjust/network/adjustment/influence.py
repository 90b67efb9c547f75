"""How far each observation and each control coordinate moves the adjusted coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.engine.problem.definition import Problem
from jadjust.engine.solve import solve
from jadjust.errors import InputError, NotSolvedError
from jadjust.network.adjustment.solution import Solution

_MOST_ENTRIES = 50_000_000
_ROWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """Derivatives of the adjusted `coordinates`, with a row for each (point, axis).

    The columns of `by_observation` are the network's observations, in metres for each metre or
    radian; those that were left out have zeros. The columns of `by_control` are the (point, axis)
    of `control`: the fixed coordinates, then the given ones that carry a datum.
    """

    coordinates: list[tuple[str, str]]
    control: list[tuple[str, str]]
    by_observation: np.ndarray
    by_control: np.ndarray
    labels: list[str]
    sigmas: np.ndarray

    def __repr__(self) -> str:
        return (
            f"<Influence of {len(self.labels)} observations and {len(self.control)} control "
            f"coordinates on {len(self.coordinates)} coordinates>"
        )

    def strongest(self, point: str, count: int = 5) -> list[tuple[str, float]]:
        """The observations in which an error of one sigma moves `point` furthest, and how far."""
        rows = [row for row, (name, _) in enumerate(self.coordinates) if name == point]
        if not rows:
            raise InputError(f"the influence on {point!r} was not computed")
        shifts = np.linalg.norm(self.by_observation[rows], axis=0) * self.sigmas
        return [(self.labels[k], float(shifts[k])) for k in np.argsort(-shifts)[:count]]


def influence(solution: Solution, names: Sequence[str]) -> Influence:
    layout, table, fit = solution.layout, solution.layout.table, solution.fit
    if not fit.converged:
        raise NotSolvedError(f"there is no influence without a solution: {solution.status.message}")
    if stray := sorted(set(names) - {name for name, _ in layout.coordinates}):
        raise InputError(f"{stray[0]!r} is not an adjusted point of the result")
    rows = np.arange(len(layout.coordinates))
    if names:
        rows = layout.point_parameters[[table.numbers[name] for name in names]].ravel()
        rows = rows[rows >= 0]
    if not 0 < len(rows) * len(table.values) <= _MOST_ENTRIES:
        raise InputError(
            f"the influence of {len(table.values)} observations on {len(rows)} coordinates is not "
            "computed; name a few adjusted points"
        )
    factors, problem = np.asarray(fit.weight_factors), layout.problem
    problem = problem.replace(
        observed=np.where(factors > 0, problem.observed, np.nan),
        sigma=problem.sigma / np.sqrt(np.where(factors > 0, factors, 1.0)),
    )
    found = _derivatives(problem, fit.params, rows)
    by_row, by_known, by_origin = map(np.asarray, found)
    if not np.isfinite(by_row).all():
        raise NotSolvedError("the solution has no derivative here; is the model smooth?")
    by_observation = np.zeros((len(rows), len(table.values)))
    by_observation[:, layout.rows] = by_row
    known = np.flatnonzero((table.slots_in_use(layout.row_of >= 0) > 0) & table.fixed)
    slots = np.concatenate([known, layout.slots[layout.datum]])
    by_control = np.hstack([by_known, by_origin[:, layout.datum]])[:, slots < table.coordinates]
    return Influence(
        [layout.coordinates[row] for row in rows],
        [(table.names[slot // 3], "xyz"[slot % 3]) for slot in slots[slots < table.coordinates]],
        by_observation,
        by_control,
        [one.label for one in layout.network.observations],
        table.sigmas.copy(),
    )


@jax.jit
def _derivatives(problem: Problem, start: Any, rows: Any) -> Any:
    datum = problem.datum

    def params(observed: Any, known: Any, origin: Any) -> Any:
        moved = None if datum is None else datum._replace(origin=origin)
        return solve(problem.replace(observed=observed, args=(known,), datum=moved), start).params

    origin = start if datum is None else datum.origin
    pullback = jax.vjp(params, problem.observed, problem.args[0], origin)[1]
    width = min(len(rows), _ROWS_AT_ONCE)
    padded = jnp.pad(rows, (0, -len(rows) % width)).reshape(-1, width)
    found = jax.lax.map(lambda some: jax.vmap(pullback)(jax.nn.one_hot(some, len(start))), padded)
    return tuple(part.reshape(padded.size, part.shape[-1])[: len(rows)] for part in found)
