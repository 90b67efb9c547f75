"""The sparse factor as an `Algebra`. Each member of a batch is a scan over each group's fronts.

A front [[F₁₁, ·], [F₂₁, F₂₂]] with F₁₁ = LLᵀ leaves the panel [L⁻ᵀ, -F₁₁⁻¹F₁₂]. With the
triangle inverted, a step of a solve is a single product, which keeps the programs small.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.linalg.algebra import Algebra, Pattern, Stacks
from jadjust.linalg.rows import over_members
from jadjust.linalg.sparse.fronts import NOWHERE, FrontGroup, FrontStore
from jadjust.linalg.sparse.ordering import order_unknowns

_FEW_ROWS = 4  # for so few in a block, elementwise products beat a batch of tiny matrix products

Panels = tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse(Algebra):
    """An `Algebra` whose time and memory follow the fill of the factor, not size²."""

    stored: int = field(metadata={"static": True})  # the length of the store
    groups: tuple[FrontGroup, ...]  # children before parents
    diagonal: Array  # where each unknown's diagonal entry is stored
    entries: tuple[Array, ...]  # places, (m, k, k) a stack; ~place above the diagonal

    @classmethod
    def analyse(cls, pattern: Pattern) -> "Sparse":
        """Order the unknowns and build the index tables, on the host."""
        if pattern.size < 1:
            raise ValueError("a sparse factor needs at least one unknown")
        columns = tuple(np.asarray(stack) for stack in pattern.columns)
        if any(((stack < 0) | (stack > pattern.size)).any() for stack in columns):
            raise ValueError(f"the columns of a pattern must lie between 0 and {pattern.size}")
        store = FrontStore(order_unknowns(Pattern(pattern.size, columns)))
        diagonal = store.diagonal[store.rank[:-1]].astype(np.int32)
        tables = store.groups(), diagonal, tuple(map(store.entries, columns))
        # The caller may be tracing, and may keep the result for later calls.
        with jax.ensure_compile_time_eval():
            return cls(store.length, *jax.device_put(tables))

    @jax.jit
    def factor(self, stacks: Stacks, shift: Array) -> tuple[Panels, Array]:
        """Return a factor of AᵀA + diag(shift), and each member's smallest pivot ratio."""
        return over_members(self._factor, stacks, shift)

    @jax.jit
    def solve(self, factor: Panels, right: Array) -> Array:
        """Return N⁻¹·right for `right` of shape (size, r, B)."""
        return over_members(self._solve, factor, right)

    @jax.jit
    def inverse(self, factor: Panels) -> tuple[Stacks, Array]:
        """Return N⁻¹ at each block's columns, and its diagonal."""
        return over_members(self._inverse, factor)

    def _factor(self, stacks: Stacks, shift: Array) -> tuple[Panels, Array]:
        store = _add(jnp.zeros(self.stored, shift.dtype), self.diagonal, shift)
        for stack, entries in zip(stacks, self.entries, strict=True):
            store = _add(store, entries, _products(stack, entries))
        original = _take(store, self.diagonal)
        panels, ratio = [], jnp.ones((), store.dtype)
        for group in self.groups:
            store, panel = lax.scan(_eliminate, store, group)
            panels.append(panel)
            count, width, rows = panel.shape
            inverse_root = panel.reshape(count, width * rows)[:, :: rows + 1]
            ratios = lax.stop_gradient(1 / (inverse_root**2 * _take(original, group.pivots)))
            ratios = jnp.where(group.pivots == NOWHERE, 1.0, ratios)
            # A failed pivot must not depend on how a backend's minimum treats NaN.
            ratio = jnp.minimum(ratio, jnp.where(ratios > 0, ratios, 0.0).min())
        return tuple(panels), ratio

    def _solve(self, panels: Panels, right: Array) -> Array:
        size = len(right)
        # One half holds `right`, later the solution; the other L⁻¹·right; the last row zeros.
        work = jnp.pad(right, ((0, size + 1), (0, 0)))
        work = work[:, 0] if right.shape[1] == 1 else work  # a vector needs fewer kernels
        for step in zip(self.groups, panels, strict=True):
            work, _ = lax.scan(_forward, work, step)
        for step in zip(self.groups[::-1], panels[::-1], strict=True):
            work, _ = lax.scan(_backward, work, step, reverse=True)
        return work[:size].reshape(right.shape)

    def _inverse(self, panels: Panels) -> tuple[Stacks, Array]:
        """N⁻¹ on every front, by Takahashi's recurrence from the roots down."""
        store = jnp.zeros(self.stored, panels[0].dtype)
        for step in zip(self.groups[::-1], panels[::-1], strict=True):
            store, _ = lax.scan(_invert, store, step, reverse=True)
        blocks = tuple(_take(store, jnp.maximum(at, ~at)) for at in self.entries)
        return blocks, _take(store, self.diagonal)


def _products(stack: Array, entries: Array) -> Array:
    """AᵀA of each block."""
    # The products of ignored columns are dropped, but a NaN there would still spoil derivatives.
    k = stack.shape[2]
    used = entries.reshape(len(entries), 1, k * k)[:, :, :: k + 1] != NOWHERE
    stack = jnp.where(used, stack, 0.0)
    if not 0 < stack.shape[1] <= _FEW_ROWS:
        return jnp.einsum("mdi,mdj->mij", stack, stack)
    first, *others = (row[:, :, None] * row[:, None, :] for row in jnp.unstack(stack, axis=1))
    return sum(others, first)


def _take(array: Array, index: Values) -> Array:
    """`array[index]`, reading the last row for an index past the end."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _add(array: Array, index: Values, values: Array) -> Array:
    """Add to `array[index]`, skipping indices that are negative or past the end."""
    return array.at[index].add(values, mode="drop", wrap_negative_indices=False)


def _places(start: Values, rows: Values, columns: Values, *, mirrored: bool = False) -> Array:
    """Where a submatrix of a front is stored. Above the diagonal, nowhere unless `mirrored`."""
    down, across = rows[:, None], columns[None, :]
    if mirrored:
        down, across = lax.max(down, across), lax.min(down, across)
    # Unsigned, the product stays exact for every front that fits in the store.
    wide = down.astype(jnp.uint32)
    place = start + ((wide * (wide + 1)) >> 1).astype(jnp.int32) + across
    return lax.select((across >= 0) & (down >= across), place, lax.full_like(place, NOWHERE))


def _eliminate(store: Array, front: FrontGroup) -> tuple[Array, Array]:
    width, rows = len(front.pivots), len(front.own)
    pivots, boundary = front.own[:width], front.own[width:]
    identity = jnp.eye(rows, width, dtype=store.dtype)
    # Cholesky reads one triangle, but on JAX 0.10 its derivative reads both.
    column = _take(store, _places(front.start, front.own, pivots, mirrored=True))
    head = jnp.where(pivots[:, None] < 0, identity[:width], column[:width])
    root = lax.linalg.cholesky(head, symmetrize_input=False)
    right = jnp.where(jnp.arange(rows)[:, None] < width, identity, column)
    solved = lax.linalg.triangular_solve(root, right.T, left_side=True, lower=True).T
    below = solved[width:]
    products = solved @ below.T
    update = _take(store, _places(front.start, boundary, boundary)) - products[width:]
    store = _add(store, _places(front.parent_start, front.in_parent, front.in_parent), update)
    return store, jnp.concatenate([solved[:width], -products[:width]], axis=1)


def _forward(work: Array, step: tuple[FrontGroup, Array]) -> tuple[Array, None]:
    front, panel = step
    return _add(work, front.slots, jnp.tensordot(panel, _take(work, front.pivots), (0, 0))), None


def _backward(work: Array, step: tuple[FrontGroup, Array]) -> tuple[Array, None]:
    front, panel = step
    solved = panel @ _take(work, front.slots)
    return work.at[front.pivots].set(solved, mode="drop", wrap_negative_indices=False), None


def _invert(store: Array, step: tuple[FrontGroup, Array]) -> tuple[Array, None]:
    front, panel = step
    width = len(front.pivots)
    rows = front.in_parent
    tail = _take(store, _places(front.parent_start, rows, rows, mirrored=True))
    beside = panel[:, width:] @ tail
    head = jnp.concatenate([panel[:, :width], beside], axis=1) @ panel.T
    upper = jnp.concatenate([head, beside], axis=1)
    matrix = jnp.concatenate([upper.T, jnp.pad(tail, ((width, 0), (0, 0)))], axis=1)
    return _add(store, _places(front.start, front.own, front.own), matrix), None
