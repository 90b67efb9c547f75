"""Minimisation with optax's L-BFGS directions.

The line search runs on the host: the function is then compiled once, and may be NaN or infinite.
"""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np

_MEMORY = 20
_HALVINGS = 25
_FIRST_STEP = 0.2  # without a memory, the gradient says nothing of a step's length
_ARMIJO = 1e-4  # the share of the gain that the slope promises which a step must reach


@cache
def _lbfgs() -> tuple[jax.stages.Wrapped, jax.stages.Wrapped]:
    import optax

    method = optax.scale_by_lbfgs(_MEMORY)
    return jax.jit(method.init), jax.jit(method.update)


def descend(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    steps: int,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """The best point found, and whether it had settled. Variables should be of a size near 1.

    `function` gives a value and a gradient. It has settled when three steps together gain less
    than `tolerance`, or when not even a step down the gradient gains anything.
    """
    begin, update = _lbfgs()
    value, gradient = function(x)
    state, values = None, [value]
    for _ in range(steps):
        if not (np.isfinite(value) and np.any(gradient)):
            return x, bool(np.isfinite(value))
        fresh = state is None
        direction, state = update(gradient, begin(x) if fresh else state, x)
        direction = np.asarray(direction)
        longest = np.abs(direction).max()
        direction = direction * (_FIRST_STEP / longest if fresh else 1 / max(longest, 1.0))
        slope = direction @ gradient
        for length in 0.5 ** np.arange(_HALVINGS if slope > 0 else 0):
            new_value, new_gradient = function(x - length * direction)
            if new_value <= value - _ARMIJO * length * slope and np.isfinite(new_gradient).all():
                break
        else:
            if fresh:
                return x, True
            state = None
            continue
        if direction @ (gradient - new_gradient) <= 0:
            state = None  # a concave stretch would spoil the memory
        x, value, gradient = x - length * direction, new_value, new_gradient
        values.append(value)
        if len(values) > 3 and values[-4] - value < tolerance:
            return x, True
    return x, False
