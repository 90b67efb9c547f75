"""Least squares without derivatives: the published steps in NumPy, beside jadjust's.

Tao Huaxue and Guo Jinyun, "A new solution model of the nonlinear dynamic least square adjustment",
section 2. The paper has no data and no table, so no figure here is a published one. Its six steps
are run on a trilateration that was made up for this script.
"""

import warnings

import jax.numpy as jnp
import numpy as np

import jadjust as ja

STATIONS = np.array([[0.0, 0.0], [100.0, 0.0], [100.0, 100.0], [0.0, 100.0]])
START, SIGMA, BETA, EPSILON = np.array([45.0, 25.0]), 0.005, 0.5, 1e-9
CASES = {
    "Good distances": [50.003, 67.080, 92.197, 80.619],
    "A blunder of 0.5 m in the first": [50.503, 67.080, 92.197, 80.619],
}


def published_steps(observed: list[float]) -> np.ndarray:
    def misfit(point: np.ndarray) -> np.ndarray:
        return np.linalg.norm(STATIONS - point, axis=1) - observed

    point = START
    for _ in range(100):
        phi = misfit(point)
        h = BETA * np.linalg.norm(phi)
        a = np.column_stack([(misfit(point + h * e) - phi) / h for e in np.eye(2)])
        point = point - np.linalg.solve(a.T @ a, a.T @ phi)
        if np.linalg.norm(a.T @ phi) <= EPSILON:
            return point
    raise RuntimeError("the published steps did not converge")


print(__doc__)
print(f"{'':38} | {'x and y, m':19} | off the minimum, mm")
for title, observed in CASES.items():
    problem = ja.Problem(lambda p: jnp.linalg.norm(STATIONS - p[None], axis=1), observed, SIGMA)
    minimum = ja.solve(problem, START).params
    # jadjust keeps the weights in the test of the gradient.
    as_published = {"stop": ja.Stop("gradient", EPSILON / SIGMA**2), "damping": False}
    print(title)
    point = published_steps(observed)
    row = "  {:36} | {:.6f} {:.6f} | {:.4f}".format
    print(row("the paper's steps", *point, 1000 * np.linalg.norm(point - minimum)))
    for label, linearizer, settings in (
        ('ja.Secant("residual")', ja.Secant("residual", BETA), as_published),
        ('ja.Secant("previous")', ja.Secant("previous"), as_published),
        ('ja.Secant("residual", weighted=True)', ja.Secant("residual", BETA, True), as_published),
        ("ja.Secant()", ja.Secant(), {}),
    ):
        with warnings.catch_warnings(action="ignore", category=ja.NotConvergedWarning):
            fit = ja.solve(problem, START, linearizer=linearizer, **settings)
        if fit.converged:
            print(row(label, *fit.params, 1000 * np.linalg.norm(fit.params - minimum)))
        else:
            print(f"  {label:36} | {ja.Status(int(fit.status)).label}")

print("""
The differences
- "residual" is the paper's rule h = β‖φ‖. With redundancy φ does not vanish, so neither does h,
  and the iteration settles beside the minimum that exact derivatives find.
- "previous" is its other rule, in which h is each parameter's last change. That does vanish,
  so the rule reaches the minimum, but for the rounding in its last, very short differences.
- The paper drops the weights after its equation (2), and jadjust keeps them. Here they are equal.
  Dividing φ by its sigma before taking h, as weighted=True does, makes the step far too long.
- ja.Secant() bounds each step on the parameter's own scale, which is why it is the default.

ja.compare measures these rules on a problem of your own.""")
