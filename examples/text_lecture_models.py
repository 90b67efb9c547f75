"""Observation and condition equations: the lecture's formulas in NumPy, beside jadjust's results.

"Indirect observations", lecture notes 12-1 to 12-5, which name no author. They give formulas and
no numbers, so no figure here is a published one. The three sides of a right triangle were made up
for this script, with a large misclosure so that the linearization matters.
"""

import jax.numpy as jnp
import numpy as np

import jadjust as ja

SIDES, SIGMA = np.array([30.4, 39.5, 51.2]), np.array([0.2, 0.3, 0.5])
Q, W = np.diag(SIGMA**2), np.diag(SIGMA**-2)
ROUNDS = 10  # the lecture's cap


def indirect() -> np.ndarray:
    """v + BΔ = f, with the two legs as parameters."""
    legs = SIDES[:2]
    for _ in range(ROUNDS):
        long = np.hypot(*legs)
        b, f = -np.vstack([np.eye(2), legs / long]), np.append(legs, long) - SIDES
        delta = np.linalg.solve(b.T @ W @ b, b.T @ W @ f)
        legs = legs + delta
    return f - b @ delta


def observations_only(whole: bool = True) -> np.ndarray:
    """Av = f, with f = -F(l⁰) - A(l - l⁰). Unless `whole`, the last term is left out."""
    signs, adjusted = np.array([1, 1, -1]), SIDES
    for _ in range(ROUNDS):
        a = 2 * signs * adjusted
        f = -signs @ adjusted**2 - whole * a @ (SIDES - adjusted)
        v = Q @ a * f / (a @ Q @ a)
        adjusted = SIDES + v if whole else adjusted + v
    return adjusted - SIDES


def show(label: str, v: np.ndarray) -> None:
    print(f"  {label:36} | {' '.join(f'{one:10.7f}' for one in v)} | {v @ W @ v:.7f}")


print(__doc__)
print(f"{'':38} | {'residuals, m':32} | vᵀWv")
print("Indirect observations (12-1 to 12-3)")
show("the lecture's formulas", indirect())
problem = ja.Problem(lambda legs: jnp.append(legs, jnp.hypot(*legs)), SIDES, SIGMA)
for label, rule in (("until every Δ is small", "absolute"), ("until vᵀWv is stable", "cost")):
    stop = ja.Stop(rule, 1e-12, max_iterations=ROUNDS)
    show(f"ja.solve, {label}", ja.solve(problem, SIDES[:2], stop=stop).residuals)

print("Observations only (12-3, 12-4)")
show("the lecture's formulas", observations_only())
fit = ja.solve_conditions(lambda s: s[0] ** 2 + s[1] ** 2 - s[2] ** 2, SIDES, SIGMA)
show("ja.solve_conditions", fit.residuals)
show("without the term A(l - l⁰)", observations_only(whole=False))

print("""
The differences
- Both models and both stopping rules give the lecture's residuals.
- The last line is a common mistake, and not the lecture's. It meets the condition too, but with
  other residuals and a larger vᵀWv.
- By default jadjust measures each correction in its parameter's own sigma, and so needs no
  threshold with a unit.""")
