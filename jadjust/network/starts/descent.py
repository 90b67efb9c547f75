"""Damped least squares from many starts at once, for figures that no construction solves."""

from collections.abc import Callable

import numpy as np

_ITERATIONS = 60


def descend(
    linearize: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], starts: np.ndarray
) -> np.ndarray:
    """The minimum nearest to each row of `starts`.

    `linearize` gives residuals and Jacobians for a batch. Both they and the unknowns should be
    scaled to about one.
    """
    found = starts.copy()
    residuals, jacobians = linearize(found)
    damping = np.full(len(found), 0.1)
    active = np.arange(len(found))
    for _ in range(_ITERATIONS):
        transposed = jacobians[active].transpose(0, 2, 1)
        normal = transposed @ jacobians[active]
        ridge = damping[active] + 1e-13 * normal.max(axis=(1, 2))
        normal += ridge[:, None, None] * np.eye(starts.shape[1])[None]
        step = np.linalg.solve(normal, transposed @ residuals[active, :, None])[..., 0]
        trial = found[active] - step
        new_residuals, new_jacobians = linearize(trial)
        better = (new_residuals**2).sum(axis=1) < (residuals[active] ** 2).sum(axis=1)
        moved = active[better]
        found[moved] = trial[better]
        residuals[moved], jacobians[moved] = new_residuals[better], new_jacobians[better]
        damping[active] *= np.where(better, 0.2, 6.0)
        active = active[np.abs(step).max(axis=1) > 1e-7]
        if not len(active):
            break
    return found
