"""A levelling loop, adjusted at once and one line at a time, beside its published figures.

Nguyen Ngoc Lau and Nguyen Thi Thanh Huong, "Application of square root algorithms to sequentially
adjust geodetic networks", Tap chi Khoa hoc Do dac va Ban do 51, 2022, section 3.
"""

import numpy as np
from numpy.typing import ArrayLike

import jadjust as ja

DESIGN = np.array([[1.0, 0, 0], [0, 0, 1], [-1, 1, 0], [0, -1, 1]])
START, PRIOR_VARIANCE = [5.00, 7.08, 5.01], 1e6
PRINTED, MENDED = [5.000, 5.010, 2.080, -2.050], [5.000, 5.010, 2.080, -2.090]
# The published results. Matrices are upper triangles, row by row.
HEIGHTS, RESIDUALS, SQUARES = [5.005, 7.090, 5.005], [0.005, -0.005, 0.005, 0.005], 0.0001
Q = [3 / 4, 1 / 2, 1 / 4, 1, 1 / 2, 3 / 4]
FACTORS = {
    "carlson": ("U", [2**0.5 / 2, 6**0.5 / 6, 3**0.5 / 6, 6**0.5 / 3, 3**0.5 / 3, 3**0.5 / 2]),
    "ud": ("U, D on its diagonal", [1 / 2, 1 / 2, 1 / 3, 2 / 3, 2 / 3, 3 / 4]),
}


def loop(observed: list[float]) -> ja.Problem:
    return ja.Problem(lambda heights, design: design @ heights, observed, args=(DESIGN,))


def beside(label: str, published: ArrayLike, ours: ArrayLike) -> None:
    ours = np.asarray(ours)[np.triu_indices(3)] if np.ndim(ours) == 2 else ours
    theirs, own = (" ".join(f"{x:z7.4f}" for x in np.ravel(row)) for row in (published, ours))
    print(f"  {label:20} | {theirs:47} | {own}")


print(__doc__)
print(f"{'':22} | {'published':47} | jadjust")
print("At once, with the printed observations")
fit = ja.solve(loop(PRINTED), START)
beside("heights", HEIGHTS, fit.params)
beside("residuals", RESIDUALS, fit.residuals)
beside("vᵀPv", SQUARES, fit.chi_square)

print("At once, with a last observation of -2.090")
fit = ja.solve(loop(MENDED), START)
beside("heights", HEIGHTS, fit.params)
beside("residuals", RESIDUALS, fit.residuals)
beside("vᵀPv", SQUARES, fit.chi_square)
beside("Q", Q, fit.covariance())

for method in ("q", "carlson", "ud", "givens"):
    print(f"One line at a time by {method}, with a last observation of -2.090")
    state = ja.sequential(loop(MENDED), START, method=method, prior_variance=PRIOR_VARIANCE)
    beside("heights", HEIGHTS, state.params)
    beside("vᵀPv", SQUARES, state.chi_square)
    beside("q of the last line", 4, (state.innovations[3] / state.standardized[3]) ** 2)
    beside("Q", Q, state.covariance())
    if method in FACTORS:
        beside(*FACTORS[method], state.factor)

print("""
The differences
- The paper has a slip of sign. Its last misclosure of -0.02 fits the printed observations, but its
  corrections are those of +0.02, which is a last observation of -2.090. Q and vᵀPv are the same
  for both.
- The prior variance of 10⁶ is not infinite, which can change a last digit.
- The paper describes the form with Givens rotations, but has no figures for it. Ours stand beside
  those of its other forms.
- Its Table 1 quotes formulas for the number of operations. It has no data to reproduce, and
  benchmarks/sequential.py measures times instead.""")
