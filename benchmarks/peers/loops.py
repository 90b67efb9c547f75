"""One member after another, in NumPy and in SciPy, both with the analytic Jacobian."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import least_squares

from peers.case import Case

# Every peer stops at this step, in sigmas. That is a looser rule than jadjust's.
LAST_STEP = 1e-4
# A step this short leaves an error that reweighting cannot see, so one serves each reweighting.
SHORT_STEP = 1.0
SNOOPING = 3.2905267314919255


def _qdf(xp: Any, a: Any, factors: Any) -> tuple[Any, Any]:
    weights = 1 - xp.minimum(xp.maximum(a - 2, 0) / 4, 1) ** 2
    return factors * xp.maximum(weights, 1e-4), a.max(0) <= 2.1


def _huber(xp: Any, a: Any, factors: Any) -> tuple[Any, Any]:
    new = 1.345 / xp.maximum(a, 1.345)
    return new, abs(new - factors).max(0) <= 1e-8


def _snooping(xp: Any, a: Any, factors: Any) -> tuple[Any, Any]:
    worst = (a >= (1 - 1e-7) * a.max(0)).argmax(0)
    return factors * (xp.arange(len(a)).reshape(-1, *[1] * (a.ndim - 1)) != worst), a.max(
        0
    ) <= SNOOPING


# The reweighting, and whether it tests each residual by its own sigma, which needs Qv.
ESTIMATORS = {"qdf": (_qdf, True), "huber": (_huber, False), "snooping": (_snooping, True)}


def _step(case: Case, x: np.ndarray, observed: np.ndarray, root: np.ndarray) -> tuple[Any, ...]:
    residuals, design = case.linearize(x, observed)
    weighted = design * root[:, None]
    normal, gradient = blas.dsyrk(1.0, weighted.T, lower=1), (residuals * root) @ weighted
    rows, origin = case.datum
    if len(rows):
        normal += rows.T @ rows
        gradient += rows.T @ (rows @ (x - origin))
    lower = lapack.dpotrf(normal, lower=1, overwrite_a=1, clean=0)[0]
    change = -lapack.dpotrs(lower, gradient, lower=1)[0]
    return change, abs(change @ gradient) ** 0.5, residuals, design, weighted, lower


def numpy_loop(case: Case, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    results = []
    for row, root in zip(observed, 1 / np.broadcast_to(sigma, observed.shape), strict=True):
        x, size = case.start, np.inf
        while size > LAST_STEP:
            change, size = _step(case, x, row, root)[:2]
            x = x + change
        results.append(x)
    return np.array(results)


def numpy_robust(case: Case, observed: np.ndarray, name: str, short: float = SHORT_STEP) -> Any:
    """Weights change after each step of at most `short` sigmas."""
    results, sigma, (update, tests) = [], case.problem.sigma, ESTIMATORS[name]
    for row in observed:
        x, factors, deviation = case.start, np.ones(len(row)), 1 / sigma
        while True:
            root = np.sqrt(factors) / sigma
            change, size, residuals, design, weighted, lower = _step(case, x, row, root)
            x = x + change
            if size > short:
                continue
            if tests:
                half = lapack.dtrtrs(lower, weighted.T, lower=1)[0]
                redundancy = 1 - np.einsum("ij,ij->j", half, half)
                deviation = (redundancy > 1e-8) * root / np.sqrt(np.maximum(redundancy, 1e-8))
            new, settled = update(np, abs(residuals + design @ change) * deviation, factors)
            if settled and size <= LAST_STEP:
                break
            factors = factors if settled else new
        results.append(x)
    return np.array(results)


def scipy_loop(case: Case, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    rows, origin = case.datum

    def solve(row: np.ndarray, root: np.ndarray) -> np.ndarray:
        last: dict[str, np.ndarray] = {}

        def residuals(x: np.ndarray) -> np.ndarray:
            values, last["design"] = case.linearize(x, row)
            last["x"] = x.copy()
            return np.concatenate([values * root, rows @ (x - origin)])

        def jacobian(x: np.ndarray) -> np.ndarray:
            if not np.array_equal(x, last["x"]):
                residuals(x)
            return np.concatenate([last["design"] * root[:, None], rows])

        return least_squares(residuals, case.start, jacobian, method="lm", xtol=1e-12).x

    roots = 1 / np.broadcast_to(sigma, observed.shape)
    return np.array([solve(*member) for member in zip(observed, roots, strict=True)])
