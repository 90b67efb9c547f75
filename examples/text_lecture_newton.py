"""Newton's iteration: the lecture's formulas in NumPy, beside jadjust's iterates.

"Finding roots of equation", lecture notes 8-1 to 8-14, which name no author. They give formulas
and no numbers, so no figure here is a published one. The numbers were made up for this script.
"""

import warnings

import jax.numpy as jnp
import numpy as np

import jadjust as ja

STATIONS = np.array([[0.0, 0.0], [100.0, 0.0], [30.0, 90.0]])
DISTANCES = np.array([50.02, 67.05, 60.86])
SHOWN = 3  # iterations


def step_by_hand(point: np.ndarray, count: int) -> np.ndarray:
    """J⁻¹(-F) for two distances, and (BᵀB)⁻¹Bᵀf for three."""
    offsets = point - STATIONS[:count]
    lengths = np.linalg.norm(offsets, axis=1)
    b, f = -offsets / lengths[:, None], lengths - DISTANCES[:count]
    return np.linalg.solve(b, f) if count == 2 else np.linalg.solve(b.T @ b, b.T @ f)


def distances(point: jnp.ndarray, count: int) -> jnp.ndarray:
    return jnp.linalg.norm(STATIONS[:count] - point[None], axis=1)


def table(title: str, by_hand: list, fit: ja.Fit) -> None:
    print(title)
    for number in range(1, SHOWN + 1):
        pair = by_hand[number], fit.history.params[number]
        theirs, ours = (" ".join(f"{x:.8f}" for x in np.ravel(point)) for point in pair)
        print(f"  iteration {number} | {theirs:23} | {ours}")


print(__doc__)
print(f"{'':13} | {'by its formula':23} | jadjust")
a, b, c = 2.0, -3.0, -4.0
xs, fit = [4.0], ja.root(lambda x: a * x**2 + b * x + c, 4.0, history=True)
for _ in range(SHOWN):
    xs.append(xs[-1] - (a * xs[-1] ** 2 + b * xs[-1] + c) / (2 * a * xs[-1] + b))
table("One equation, 2x² - 3x - 4 = 0 (8-1, 8-3)", xs, fit)
print(f"  closed form | {(-b + (b**2 - 4 * a * c) ** 0.5) / (2 * a):<23.8f} | {fit.params:.8f}")

start = np.array([60.0, 50.0])
square = ja.root(lambda p: distances(p, 2) - DISTANCES[:2], start, history=True)
redundant = ja.solve(ja.Problem(lambda p: distances(p, 3), DISTANCES), start, history=True)
for title, count, fit in (
    ("A point from two distances (8-9)", 2, square),
    ("A point from three distances, by least squares (8-12 to 8-14)", 3, redundant),
):
    points = [start]
    for _ in range(SHOWN):
        points.append(points[-1] + step_by_hand(points[-1], count))
    table(title, points, fit)

with warnings.catch_warnings(action="ignore", category=ja.NotConvergedWarning):
    far, cycle = ja.root(jnp.arctan, 2.0), ja.root(lambda x: x**3 - 2 * x + 2, 0.0)
damped = ja.root(jnp.arctan, 2.0, damping=True)
print(f"""
The differences
- The lecture derives each Jacobian by hand, and jadjust differentiates the model. Their iterates
  are the same.
- The lecture warns of poor starts and awkward functions. jadjust reports them as a status.
  For arctan x from 2 it is "{ja.Status(int(far.status)).label}", and for x³ - 2x + 2 from 0 it is \
"{ja.Status(int(cycle.status)).label}".
  With damping=True, arctan x reaches its root {damped.params:z.6f}.""")
