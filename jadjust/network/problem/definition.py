"""A network's least-squares problem, with the names of its parameters and rows."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jadjust.engine.problem.datum import minimum_norm
from jadjust.engine.problem.definition import Group, Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, Secant
from jadjust.engine.quality.defect import design_matrix, null_space
from jadjust.errors import InputError
from jadjust.network.model.data import NetworkData
from jadjust.network.model.exclusions import Excluded, by_reason
from jadjust.network.model.table import NetworkTable, Stack


@dataclass(eq=False)
class NetworkProblem:
    """Parameters are coordinates, point by point, then orientations, then extra unknowns.

    `rows[i]` is the index in `network.observations` of the problem's row i. `slots[j]` is the
    table slot of parameter j. `stacks` runs parallel to the problem's groups. `values` holds
    every slot's start or fixed value. `datum` marks the parameters that carry the datum, and
    `origin` holds the values that it keeps them close to.
    """

    table: NetworkTable
    problem: Problem
    stacks: list[Stack]
    rows: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    datum: np.ndarray
    origin: np.ndarray
    linearizer: Linearizer | None
    defect: int = 0
    excluded: list[Excluded] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Derivatives depend on neither the datum nor the weights, so one program serves all.
        self._geometry = self.problem

    @property
    def network(self) -> NetworkData:
        return self.table.network

    @property
    def start(self) -> np.ndarray:
        return self.values[self.slots]

    @cached_property
    def parameter_of(self) -> np.ndarray:
        """The parameter index of each slot, or -1 where it is fixed or unused."""
        found = np.full(self.table.size, -1)
        found[self.slots] = np.arange(len(self.slots))
        return found

    @cached_property
    def row_of(self) -> np.ndarray:
        """The problem row of each of the network's observations, or -1 where it is left out."""
        found = np.full(len(self.table.values), -1)
        found[self.rows] = np.arange(len(self.rows))
        return found

    @property
    def point_parameters(self) -> np.ndarray:
        """The parameter indices of x, y and z, or -1, with a row for each of `table.names`."""
        return self.parameter_of[: self.table.coordinates].reshape(-1, 3)

    @cached_property
    def coordinates(self) -> list[tuple[str, str]]:
        """The point and axis of the first parameters, which are the coordinates."""
        slots = self.slots[self.slots < self.table.coordinates].tolist()
        return [(self.table.names[slot // 3], "xyz"[slot % 3]) for slot in slots]

    def slot_values(self, params: np.ndarray) -> np.ndarray:
        """Every slot's value at `params`: NaN where it is neither fixed nor a parameter."""
        values = np.where(self.table.fixed, self.table.given, np.nan)
        values[self.slots] = params
        return values

    def design_matrix(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of the Jacobian."""
        return design_matrix(self._geometry, params, self._sharpest)

    def null_space(self, params: np.ndarray) -> np.ndarray:
        return null_space(self._geometry, params, self._sharpest)

    def set_datum(self, null: np.ndarray) -> None:
        self.defect = null.shape[1]
        self.problem = self.problem.replace(datum=minimum_norm(null, self.datum, self.origin))

    @cached_property
    def _sharpest(self) -> Linearizer:
        """Rank needs exact derivatives. Only a user's own kind may have none, or wrong ones."""
        if not self.network.kinds or self.linearizer in (None, Autodiff()):
            return Autodiff()
        differences = Secant(central=True)
        try:
            exact = design_matrix(self._geometry, self.start)[2]
        except InputError:
            return differences
        rough = design_matrix(self._geometry, self.start, differences)[2]
        return Autodiff() if np.allclose(exact, rough, rtol=1e-3, atol=1e-7) else differences

    def warn_of_exclusions(self) -> None:
        if self.excluded:
            lines = "\n  ".join(by_reason(self.excluded))
            warnings.warn(f"left out of the problem:\n  {lines}", stacklevel=3)


def lay_out(
    table: NetworkTable, usable: np.ndarray, values: np.ndarray, linearizer: Linearizer | None
) -> NetworkProblem:
    """The problem of the usable observations, as yet without a datum.

    Its one argument is the vector of the fixed coordinates in use.
    """
    in_use = table.slots_in_use(usable) > 0
    slots = np.flatnonzero(in_use & table.adjusted)
    known = np.flatnonzero(in_use & table.fixed)
    position = np.zeros(table.size, dtype=int)
    position[np.concatenate([slots, known])] = np.arange(len(slots) + len(known))
    rows = np.flatnonzero(usable)
    row_of = np.cumsum(usable) - 1
    stacks = table.stacks_of(usable)
    groups = [
        Group(stack.function, position[stack.slots], stack.constants, row_of[stack.observations])
        for stack in stacks
    ]
    blocks = covariance_blocks(table, usable)
    problem = Problem(
        groups,
        table.values[rows],
        sigma=table.sigmas[rows] if blocks is None else None,
        covariance=blocks,
        args=(values[known],),
        period=np.where(table.angular[rows], math.tau, 0.0),
    )
    origin = np.where(np.isfinite(table.given), table.given, values)[slots]
    datum = np.zeros(len(slots), dtype=bool)
    return NetworkProblem(table, problem, stacks, rows, slots, values, datum, origin, linearizer)


def covariance_blocks(table: NetworkTable, usable: np.ndarray) -> list[np.ndarray] | None:
    """Runs of variances and matrices, in row order; None if nothing usable is correlated."""
    blocks, done = [], 0
    for block in sorted(table.network.correlated, key=lambda block: block.first):
        keep = usable[block.first : block.rows.stop]
        if keep.sum() > 1:
            run = slice(done, block.first)
            matrix = block.with_sigmas(table.sigmas[block.first : block.rows.stop])
            blocks += [table.sigmas[run][usable[run]] ** 2, matrix[np.ix_(keep, keep)]]
            done = block.rows.stop
    if not blocks:
        return None
    blocks.append(table.sigmas[done:][usable[done:]] ** 2)
    return [block for block in blocks if len(block)]
