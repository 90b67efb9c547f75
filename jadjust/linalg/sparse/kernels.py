"""The arithmetic of one member: a scan over the fronts of each stage.

A front [[F₁₁, ·], [F₂₁, F₂₂]] with F₁₁ = LLᵀ leaves the panel [L⁻¹; -F₂₁F₁₁⁻¹]. With the
triangle inverted, a step of a solve is a single product, which keeps the programs small.
"""

import jax.numpy as jnp
from jax import Array, lax

from jadjust.linalg.sparse.layout import NOWHERE, Stage

Panels = tuple[Array, ...]


def take(array: Array, index: Array) -> Array:
    """`array[index]`, reading the last row for an index past the end."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def add(array: Array, index: Array, values: Array) -> Array:
    """Add to `array[index]`, skipping indices that are negative or past the end."""
    return array.at[index].add(values, mode="drop", wrap_negative_indices=False)


def _places(start: Array, rows: Array, *, mirrored: bool) -> Array:
    """Where the submatrix on `rows` of a front is stored; its upper half only if `mirrored`."""
    down, across = rows[:, None], rows[None, :]
    if mirrored:
        down, across = lax.max(down, across), lax.min(down, across)
    # Unsigned, the product stays exact for every front that fits in the store.
    wide = down.astype(jnp.uint32)
    place = start + ((wide * (wide + 1)) >> 1).astype(jnp.int32) + across
    return lax.select((across >= 0) & (down >= across), place, lax.full_like(place, NOWHERE))


def factor(stages: tuple[Stage, ...], store: Array, diagonal: Array) -> tuple[Panels, Array]:
    """Return the panels of the matrix in `store`, and its smallest pivot ratio."""
    original = take(store, diagonal)
    panels, ratio = [], jnp.ones((), store.dtype)
    for stage in stages:
        store, panel = lax.scan(_eliminate, store, stage)
        panels.append(panel)
        inverse_root = jnp.diagonal(lax.stop_gradient(panel), axis1=1, axis2=2)
        ratios = 1 / (inverse_root**2 * take(lax.stop_gradient(original), stage.pivots))
        ratios = jnp.where(stage.pivots == NOWHERE, 1.0, ratios)
        # A failed pivot must not depend on how a backend's minimum treats NaN.
        ratio = jnp.minimum(ratio, jnp.where(ratios > 0, ratios, 0.0).min())
    return tuple(panels), ratio


def _eliminate(store: Array, front: Stage) -> tuple[Array, Array]:
    width = len(front.pivots)
    matrix = take(store, _places(front.start, front.own, mirrored=True))
    identity = jnp.eye(width, dtype=store.dtype)
    head = jnp.where(front.own[:width, None] < 0, identity, matrix[:width, :width])
    root = lax.linalg.cholesky(head, symmetrize_input=False)
    right = jnp.concatenate([identity, matrix[width:, :width]])
    solved = lax.linalg.triangular_solve(root, right, lower=True, transpose_a=True)
    inverse_root, below = solved[:width].T, solved[width:]
    update = matrix[width:, width:] - below @ below.T
    store = add(store, _places(front.parent_start, front.in_parent, mirrored=False), update)
    return store, jnp.concatenate([inverse_root, -(below @ inverse_root)])


def solve(stages: tuple[Stage, ...], panels: Panels, right: Array) -> Array:
    """Return N⁻¹·right, for `right` of shape (size, r)."""
    size = len(right)
    # The first half holds `right`, later the solution; the second L⁻¹·right; the last row zeros.
    work = jnp.pad(right, ((0, size + 1), (0, 0)))
    for step in zip(stages, panels, strict=True):
        work, _ = lax.scan(_forward, work, step)
    for step in zip(stages[::-1], panels[::-1], strict=True):
        work, _ = lax.scan(_backward, work, step, reverse=True)
    return work[:size]


def _forward(work: Array, step: tuple[Stage, Array]) -> tuple[Array, None]:
    front, panel = step
    return add(work, front.slots, panel @ take(work, front.pivots)), None


def _backward(work: Array, step: tuple[Stage, Array]) -> tuple[Array, None]:
    front, panel = step
    return _put(work, front.pivots, panel.T @ take(work, front.slots)), None


def _put(array: Array, index: Array, values: Array) -> Array:
    return array.at[index].set(values, mode="drop", wrap_negative_indices=False)


def selected_inverse(stages: tuple[Stage, ...], panels: Panels, stored: int) -> Array:
    """Return a store with N⁻¹ on every front, by Takahashi's recurrence from the roots down."""
    store = jnp.zeros(stored, panels[0].dtype)
    for step in zip(stages[::-1], panels[::-1], strict=True):
        store, _ = lax.scan(_invert, store, step, reverse=True)
    return store


def _invert(store: Array, step: tuple[Stage, Array]) -> tuple[Array, None]:
    front, panel = step
    width = len(front.pivots)
    tail = take(store, _places(front.parent_start, front.in_parent, mirrored=True))
    below = tail @ panel[width:]
    head = panel.T @ jnp.concatenate([panel[:width], below])
    matrix = jnp.concatenate(
        [jnp.pad(head, ((0, 0), (0, len(tail)))), jnp.concatenate([below, tail], axis=1)]
    )
    return add(store, _places(front.start, front.own, mirrored=False), matrix), None
