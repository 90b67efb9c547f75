"""The arithmetic of one member: a scan over the fronts of each group.

A front [[F₁₁, ·], [F₂₁, F₂₂]] with F₁₁ = LLᵀ leaves the panel [L⁻ᵀ, -F₁₁⁻¹F₁₂]. With the
triangle inverted, a step of a solve is a single product, which keeps the programs small.
"""

import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Values
from jadjust.linalg.sparse.tables import NOWHERE, FrontGroup

Panels = tuple[Array, ...]


def take(array: Array, index: Values) -> Array:
    """`array[index]`, reading the last row for an index past the end."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def add(array: Array, index: Values, values: Array) -> Array:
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


def factor(groups: tuple[FrontGroup, ...], store: Array, diagonal: Array) -> tuple[Panels, Array]:
    """Return the panels of the matrix in `store`, and its smallest pivot ratio."""
    original = take(store, diagonal)
    panels, ratio = [], jnp.ones((), store.dtype)
    for group in groups:
        store, panel = lax.scan(_eliminate, store, group)
        panels.append(panel)
        count, width, rows = panel.shape
        inverse_root = panel.reshape(count, width * rows)[:, :: rows + 1]
        ratios = lax.stop_gradient(1 / (inverse_root**2 * take(original, group.pivots)))
        ratios = jnp.where(group.pivots == NOWHERE, 1.0, ratios)
        # A failed pivot must not depend on how a backend's minimum treats NaN.
        ratio = jnp.minimum(ratio, jnp.where(ratios > 0, ratios, 0.0).min())
    return tuple(panels), ratio


def _eliminate(store: Array, front: FrontGroup) -> tuple[Array, Array]:
    width, rows = len(front.pivots), len(front.own)
    pivots, boundary = front.own[:width], front.own[width:]
    identity = jnp.eye(rows, width, dtype=store.dtype)
    # Cholesky reads one triangle, but on JAX 0.10 its derivative reads both.
    column = take(store, _places(front.start, front.own, pivots, mirrored=True))
    head = jnp.where(pivots[:, None] < 0, identity[:width], column[:width])
    root = lax.linalg.cholesky(head, symmetrize_input=False)
    right = jnp.where(jnp.arange(rows)[:, None] < width, identity, column)
    solved = lax.linalg.triangular_solve(root, right.T, left_side=True, lower=True).T
    below = solved[width:]
    products = solved @ below.T
    update = take(store, _places(front.start, boundary, boundary)) - products[width:]
    store = add(store, _places(front.parent_start, front.in_parent, front.in_parent), update)
    return store, jnp.concatenate([solved[:width], -products[:width]], axis=1)


def solve(groups: tuple[FrontGroup, ...], panels: Panels, right: Array) -> Array:
    """Return N⁻¹·right, for `right` of shape (size, r)."""
    size = len(right)
    # The first half holds `right`, later the solution; the second L⁻¹·right; the last row zeros.
    work = jnp.pad(right, ((0, size + 1), (0, 0)))
    work = work[:, 0] if right.shape[1] == 1 else work  # a vector needs fewer kernels
    for step in zip(groups, panels, strict=True):
        work, _ = lax.scan(_forward, work, step)
    for step in zip(groups[::-1], panels[::-1], strict=True):
        work, _ = lax.scan(_backward, work, step, reverse=True)
    return work[:size].reshape(right.shape)


def _forward(work: Array, step: tuple[FrontGroup, Array]) -> tuple[Array, None]:
    front, panel = step
    return add(work, front.slots, jnp.tensordot(panel, take(work, front.pivots), (0, 0))), None


def _backward(work: Array, step: tuple[FrontGroup, Array]) -> tuple[Array, None]:
    front, panel = step
    return _put(work, front.pivots, panel @ take(work, front.slots)), None


def _put(array: Array, index: Values, values: Array) -> Array:
    return array.at[index].set(values, mode="drop", wrap_negative_indices=False)


def selected_inverse(groups: tuple[FrontGroup, ...], panels: Panels, stored: int) -> Array:
    """Return a store with N⁻¹ on every front, by Takahashi's recurrence from the roots down."""
    store = jnp.zeros(stored, panels[0].dtype)
    for step in zip(groups[::-1], panels[::-1], strict=True):
        store, _ = lax.scan(_invert, store, step, reverse=True)
    return store


def _invert(store: Array, step: tuple[FrontGroup, Array]) -> tuple[Array, None]:
    front, panel = step
    width = len(front.pivots)
    rows = front.in_parent
    tail = take(store, _places(front.parent_start, rows, rows, mirrored=True))
    beside = panel[:, width:] @ tail
    head = jnp.concatenate([panel[:, :width], beside], axis=1) @ panel.T
    upper = jnp.concatenate([head, beside], axis=1)
    matrix = jnp.concatenate([upper.T, jnp.pad(tail, ((width, 0), (0, 0)))], axis=1)
    return add(store, _places(front.start, front.own, front.own), matrix), None
