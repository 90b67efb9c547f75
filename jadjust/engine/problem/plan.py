"""The host's analysis of a problem: index tables, and the linear algebra that suits them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import field
from functools import lru_cache
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jax.tree_util import PyTreeDef

from jadjust import devices
from jadjust.arrays import PyTree, UserFunction, Values
from jadjust.engine.jaxtools.closures import result_of
from jadjust.engine.jaxtools.pytrees import STATIC, pytree, shapes_of
from jadjust.engine.problem.capture import compacted
from jadjust.engine.problem.definition import Problem, Structure
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.errors import InputError
from jadjust.linalg.algebra import Algebra, Pattern
from jadjust.linalg.dense import Dense
from jadjust.linalg.lanes import Lanes
from jadjust.linalg.rows import Sums
from jadjust.linalg.schedule import NARROW, WIDE

T = TypeVar("T")

# Up to here the dense factor is done before the sparse one has compiled.
_DENSE_UP_TO = 600
# There it is one kernel, where the sparse one is several for each front.
_DENSE_ON_ACCELERATOR = 4096


class CorrelatedRows(NamedTuple):
    """Blocks of correlated observations. Their rows form one more stack of the design matrix."""

    rows: Values  # (m, b)
    # Entries of the groups' flattened Jacobians, and their places in the new stack.
    source: Values
    target: Values
    # (m, b): where several blocks are packed into one, a number for each row's own block.
    blocks: Values | None = None


@pytree
class Plan:
    """Inside the engine the observations are in the order of their groups."""

    indices: tuple[Values, ...]  # for each group, (m, k); empty for a whole-model function
    columns: tuple[Values, ...]  # for each stack, (m, k), with `size` for what is no unknown
    sums: Sums  # adds up one value for each entry of `columns`, column after column
    correlated: tuple[CorrelatedRows, ...]
    uncorrelated: Values | None  # (n, 1) mask, or None where all are
    order: Values | None  # the user's position of each observation, or None where it is the same
    place: Values | None  # the inverse of `order`
    functions: tuple[UserFunction, ...] = field(metadata=STATIC)
    constraints: UserFunction | None = field(metadata=STATIC)
    layout: ParameterLayout = field(metadata=STATIC)
    heights: tuple[int, ...] = field(metadata=STATIC)  # d of each stack
    constraint_count: int = field(metadata=STATIC)
    calls_host: bool = field(metadata=STATIC)
    unpadded: Values | None = None  # in a size class, the problem's own rows and unknowns


class Analysis:
    """A plan, with each linear algebra analysed when it is first asked for."""

    def __init__(self, plan: Plan, pattern: Pattern, heights: tuple[int, ...]) -> None:
        self.pattern, self.heights, self._plan = pattern, heights, plan
        self._placed: dict[Hashable, object] = {}

    @property
    def plan(self) -> Plan:
        return self._on_device("plan", lambda: self._plan)

    @property
    def is_dense(self) -> bool:
        size = self.pattern.size
        most = _DENSE_ON_ACCELERATOR if devices.is_accelerator() else _DENSE_UP_TO
        return size <= most or any(2 * c.shape[1] > size for c in self.pattern.columns)

    @property
    def entries(self) -> int:
        """How many entries of the design matrix are stored."""
        return sum(c.size * d for c, d in zip(self.pattern.columns, self.heights, strict=True))

    @property
    def single(self) -> Algebra:
        """For one member at a time."""
        if self.is_dense:
            return self._on_device("dense", lambda: Dense.analyse(self.pattern))
        from jadjust.linalg.sparse import Sparse

        return self._on_device("sparse", lambda: Sparse.analyse(self.pattern))

    @property
    def lanes(self) -> Lanes | None:
        """For many members at a time, unless the problem is too large for that to pay."""
        shape = WIDE if devices.is_accelerator() else NARROW
        return self._on_device(shape, lambda: Lanes.analyse(self.pattern, self.heights, shape))

    @property
    def shared(self) -> Algebra:
        """For one factor and many right sides."""
        return self.single if self.is_dense else self.lanes or self.single

    def _on_device(self, name: Hashable, make: Callable[[], T]) -> T:
        if (key := (name, devices.in_use()[0])) not in self._placed:
            tables = make()
            # The tables are kept, so they must not become tracers of a surrounding jit.
            with jax.ensure_compile_time_eval():
                self._placed[key] = jax.device_put(tables)
        return cast(T, self._placed[key])


def analyse(problem: Problem, layout: ParameterLayout) -> Analysis:
    problem = compacted(problem, layout)
    shapes, tree = jax.tree.flatten(shapes_of((problem.args, problem.constants)))
    if problem.datum is not None and problem.datum.matrix.shape[1] != layout.size:
        raise InputError(
            f"start holds {layout.size} parameters, but the problem has "
            f"{problem.datum.matrix.shape[1]}"
        )
    return _analyse(problem.structure, layout, tree, tuple(shapes))


@lru_cache(maxsize=32)
def _analyse(
    structure: Structure,
    layout: ParameterLayout,
    tree: PyTreeDef,
    shapes: tuple[ShapeDtypeStruct, ...],
) -> Analysis:
    args, constants = jax.tree.unflatten(tree, shapes)
    size, count = layout.size, math.prod(structure.shape)
    if structure.indices:
        calls_host = _check_groups(structure, size, args, constants)
        columns = [np.minimum(indices, size) for indices in structure.indices]
        heights = [rows.shape[1] for rows in structure.rows]
        order = np.concatenate([rows.ravel() for rows in structure.rows])
    else:
        shape, calls_host = result_of(structure.functions[0], "the model", layout.abstract, *args)
        if shape != structure.shape and not (shape == () and count == 1):
            raise InputError(
                f"the model returns shape {shape}, but observed has shape {structure.shape}"
            )
        columns, heights, order = [np.arange(size)[None]], [count], np.arange(count)

    place = np.argsort(order)
    correlated, uncorrelated = [], np.ones((count, 1), bool)
    groups = list(zip(columns, heights, strict=True))
    for rows in structure.correlated:
        uncorrelated[place[rows]] = False
        tables, block_columns = _restack(place[rows], groups, size)
        correlated.append(tables)
        columns.append(block_columns)
        heights.append(rows.size // len(block_columns))

    constraint_count, constraints_call_host = trace_constraints(structure, layout, args)
    in_order = np.array_equal(order, np.arange(count))
    plan = Plan(
        indices=structure.indices,
        columns=tuple(c.astype(np.int32) for c in columns),
        sums=Sums.analyse(np.concatenate([c.T.ravel() for c in columns]), size),
        correlated=tuple(correlated),
        uncorrelated=uncorrelated if correlated else None,
        order=None if in_order else order.astype(np.int32),
        place=None if in_order else place.astype(np.int32),
        functions=structure.functions,
        constraints=structure.constraints if constraint_count else None,
        layout=layout,
        heights=tuple(heights),
        constraint_count=constraint_count,
        calls_host=calls_host or constraints_call_host,
    )
    if constraint_count:
        columns.append(np.arange(size)[None])
        heights.append(constraint_count)
    return Analysis(plan, Pattern(size, tuple(columns)), tuple(heights))


def trace_constraints(
    structure: Structure, layout: ParameterLayout, args: Sequence[PyTree]
) -> tuple[int, bool]:
    """The number of constraints, and whether they call back to the host."""
    if (constraints := structure.constraints_on(layout.size)) is None:
        return 0, False
    name = "the constraint function"
    shape, calls_host = result_of(constraints, name, layout.abstract, *args)
    return math.prod(shape), calls_host


def _check_groups(
    structure: Structure, size: int, args: PyTree, constants: Sequence[Sequence[PyTree]]
) -> bool:
    """Refuse groups that do not fit the problem. Returns whether any calls back to the host."""
    known = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(args))
    needed = max(int(indices.max()) for indices in structure.indices) + 1
    # Anything but an exact fit would silently shift the line between unknowns and knowns.
    if needed != size + known:
        raise InputError(
            f"the groups index {needed} values, but start holds {size} and args {known}"
        )
    calls_host = False
    for function, indices, rows, own in zip(
        structure.functions, structure.indices, structure.rows, constants, strict=True
    ):
        name = f"the group function {getattr(function, '__name__', function)}"
        touched = ShapeDtypeStruct(indices.shape[1:], float)
        shape, its_call = result_of(function, name, touched, *shapes_of(own, 1))
        if math.prod(shape) != rows.shape[1]:
            raise InputError(f"{name} returns shape {shape}, but its rows ask for {rows.shape[1]}")
        calls_host |= its_call
    return calls_host


def _restack(
    rows: np.ndarray, groups: list[tuple[np.ndarray, int]], size: int
) -> tuple[CorrelatedRows, np.ndarray]:
    """Give the rows of each correlated block the same columns, so that they can be mixed."""
    widths = np.concatenate([np.full(len(c) * d, c.shape[1]) for c, d in groups])
    entry_columns = np.concatenate([np.repeat(c, d, axis=0).ravel() for c, d in groups])
    first = np.cumsum(widths) - widths
    lengths = widths[rows.ravel()]
    row = np.repeat(np.arange(rows.size), lengths)
    source = first[rows.ravel()][row] + np.arange(len(row)) - (np.cumsum(lengths) - lengths)[row]
    unknown = entry_columns[source] < size
    row, source = row[unknown], source[unknown]
    # Blocks that all touch every unknown are kept as one tall block.
    merged = len(groups) == 1 and len(groups[0][0]) == 1
    count = 1 if merged else len(rows)
    block = np.zeros_like(row) if merged else row // rows.shape[1]
    keys, entry_key = np.unique(block * size + entry_columns[source], return_inverse=True)
    slot = np.arange(len(keys)) - np.searchsorted(keys, keys // size * size)
    columns = np.full((count, slot.max(initial=0) + 1), size)
    columns[keys // size, slot] = keys % size
    target = row * columns.shape[1] + slot[entry_key]
    return CorrelatedRows(*(table.astype(np.int32) for table in (rows, source, target))), columns
