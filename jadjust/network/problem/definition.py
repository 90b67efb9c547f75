"""A network's least-squares problem, with the names of its parameters and rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jadjust.engine.problem.capture import captured
from jadjust.engine.problem.definition import Group, Problem, minimum_norm
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, Secant
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.quality.defect import design_matrix, null_space
from jadjust.errors import InputError
from jadjust.network.model.data import Correlated, NetworkData
from jadjust.network.model.exclusions import Excluded, by_reason
from jadjust.network.model.table import Equation, NetworkTable, Stack

# A user's derivatives count as right if central differences agree with them this closely.
_DERIVATIVE_RTOL, _DERIVATIVE_ATOL = 1e-3, 1e-7
_COMPONENTS = frozenset(("dx", "dy", "dz", "x", "y", "z"))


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
    input_notes: list[str] = field(default_factory=list)  # those of `notes` on how it was read
    is_misread: bool = False  # whether a note names a unit or a frame that spoils the whole fit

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
        return design_matrix(self._geometry, params, self._rank_linearizer)

    def null_space(self, params: np.ndarray) -> np.ndarray:
        """A basis of the changes to `params` that no observation sees, as columns."""
        return null_space(self._geometry, params, self._rank_linearizer)

    def set_datum(self, null: np.ndarray) -> None:
        """Give the problem the minimum-norm datum over `datum`, for this null space."""
        self.defect = null.shape[1]
        self.problem = self.problem.replace(datum=minimum_norm(null, self.datum, self.origin))

    @cached_property
    def _rank_linearizer(self) -> Linearizer:
        """Rank needs exact derivatives. Only a user's own kind may have none, or wrong ones."""
        if not self.network.kinds or self.linearizer in (None, Autodiff()):
            return Autodiff()
        differences = Secant(central=True)
        try:
            exact = design_matrix(self._geometry, self.start)[2]
        except InputError:
            return differences
        rough = design_matrix(self._geometry, self.start, differences)[2]
        agree = np.allclose(exact, rough, rtol=_DERIVATIVE_RTOL, atol=_DERIVATIVE_ATOL)
        return Autodiff() if agree else differences

    def warn_of_exclusions(self) -> None:
        for note in self.input_notes:
            warnings.warn(note, stacklevel=3)
        if self.excluded:
            lines = "\n  ".join(by_reason(self.excluded))
            warnings.warn(f"left out of the problem:\n  {lines}", stacklevel=3)


def lay_out(
    table: NetworkTable,
    usable: np.ndarray,
    values: np.ndarray,
    linearizer: Linearizer | None,
    raised: np.ndarray | None = None,
) -> NetworkProblem:
    """The problem of the usable observations, as yet without a datum.

    Its one argument is the vector of the fixed coordinates in use.

    With `raised`, the epochs of a series can share it. These observations, whole stacks of them,
    take their rises from the end of the argument, stack by stack. The rows end with a
    pseudo-observation of every slot, as yet missing, and the first group holds the points. The
    table must then have no correlations.
    """
    in_use, pinnable = table.slots_in_use(usable) > 0, raised is not None
    unknown, stacks = in_use & table.adjusted, table.stacks_of(usable)
    slots = np.flatnonzero(unknown)
    known = np.flatnonzero(~unknown if pinnable else in_use & table.fixed)
    position = np.zeros(table.size, dtype=int)
    position[np.concatenate([slots, known])] = np.arange(len(slots) + len(known))
    row_of, argument, groups = np.cumsum(usable) - 1, values[known], []
    if pinnable:
        points, others = np.split(np.arange(table.size), [table.coordinates])
        for own in points.reshape(-1, 3), others[:, None]:
            groups.append(Group(held, position[own], rows=usable.sum() + own))
    for stack in stacks:
        function, indices, constants = stack.function, position[stack.slots], stack.constants
        if raised is not None and stack.observations[0] in raised:
            rises = len(slots) + len(argument) + np.arange(len(indices))
            function, indices = _with_rise_last(function), np.column_stack([indices, rises])
            argument, constants = np.concatenate([argument, constants[0]]), constants[1:]
        groups.append(Group(function, indices, constants, row_of[stack.observations]))
    blocks, pseudo = covariance_blocks(table, usable), (0, table.size if pinnable else 0)
    problem = Problem(
        groups,
        np.pad(table.values[usable], pseudo, constant_values=np.nan),
        sigma=None if blocks or pinnable else table.sigmas[usable],
        covariance=blocks,
        args=(argument,),
        period=np.pad(table.angular[usable] * math.tau, pseudo),
        vectors=vector_rows(table.network, usable),
    )
    # A result is worked out bit by bit, and all of it must see a user's kinds as they are now.
    problem = captured(problem, ParameterLayout.of(values[slots]))
    rows, datum = np.flatnonzero(usable), np.zeros(len(slots), dtype=bool)
    origin = np.where(np.isfinite(table.given), table.given, values)[slots]
    return NetworkProblem(table, problem, stacks, rows, slots, values, datum, origin, linearizer)


def vector_rows(network: NetworkData, usable: np.ndarray) -> list[list[int]]:
    """The problem's rows of each run of dx, dy and dz on one line, or of a point's x, y and z."""
    runs: list[dict[str, int]] = []
    rows, last = np.where(usable, np.cumsum(usable) - 1, -1).tolist(), None
    for observation, row in zip(network.observations, rows, strict=True):
        if observation.kind not in _COMPONENTS:
            last = None
            continue
        if observation.points != last or observation.kind in runs[-1]:
            runs.append({})
        runs[-1][observation.kind], last = row, observation.points
    vectors = ([row for row in run.values() if row >= 0] for run in runs)
    return [rows for rows in vectors if len(rows) > 1]


def covariance_blocks(table: NetworkTable, usable: np.ndarray) -> list[np.ndarray] | None:
    """Runs of variances and matrices, in row order; None if nothing usable is correlated."""
    return diagonal_blocks(table.network.correlated, table.sigmas, usable)


def diagonal_blocks(
    correlated: Sequence[Correlated], sigmas: np.ndarray, usable: np.ndarray
) -> list[np.ndarray] | None:
    """The same for any correlations and sigmas."""
    blocks, done = [], 0
    for block in sorted(correlated, key=lambda block: block.first):
        keep = usable[block.first : block.rows.stop]
        if keep.sum() > 1:
            run = slice(done, block.first)
            matrix = block.with_sigmas(sigmas[block.first : block.rows.stop])
            blocks += [sigmas[run][usable[run]] ** 2, matrix[np.ix_(keep, keep)]]
            done = block.rows.stop
    if not blocks:
        return None
    blocks.append(sigmas[done:][usable[done:]] ** 2)
    return [block for block in blocks if len(block)]


def held(p: Array) -> Array:
    """The equation of a pseudo-observation."""
    return p


@cache
def _with_rise_last(function: Equation) -> Equation:
    """The equation that takes its rise from the end of `p`, in place of its first constant."""

    def raised(p: Array, *constants: Array) -> ArrayLike:
        return function(p[:-1], p[-1], *constants)

    return raised
