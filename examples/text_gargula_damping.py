"""The two worked examples of the quadratic damping function, beside their published figures.

T. Gargula, "A proposition of a new damping function as a component of the objective function in
the adjustment resistant to gross errors", Geodesy and Cartography 56(1), 2007, 3-20.
"""

import warnings

import jax.numpy as jnp
import numpy as np

import jadjust as ja

SIGMA, K0, FLOOR = 5.0, 2.0, 1e-4  # lengths are in mm above 100 m
# The fourth length, the function, and its k in each reweighting.
CASES = {
    "Example 1, start": (54, None, []),
    "Table 1, QDF": (54, ja.QDF, [6]),
    "Table 1, Hampel": (54, ja.HampelLinear, [6]),
    "Tables 1 and 4, LSQ": (2, None, []),
    "Table 2, start": (34, None, []),
    "Tables 2 and 4, Hampel": (34, ja.HampelLinear, [6]),
    "Table 3, j = 1": (34, ja.QDF, [6]),
    "Table 3, j = 2": (34, ja.QDF, [6, 6]),
    "Tables 3 and 4, j = 9": (34, ja.QDF, [6, 6, 4, 4, 3, 3, 3, 3, 3]),
}
# The estimate, the weights in 1/mm² and the standardized residuals. None is not compared.
PUBLISHED = {
    "Example 1, start": (15, [0.04, 0.04, 0.04, 0.04], [2.08, 2.77, 4.16, -9.01]),
    "Table 1, QDF": (2.53, [0.04, 0.038, 0.028, 0], [-0.88, -0.12, 1.09, -0.10]),
    "Table 1, Hampel": (3.08, [0.039, 0.032, 0.018, 0], [-0.77, 0.02, 0.92, -0.10]),
    "Tables 1 and 4, LSQ": (2, [0.04, 0.04, 0.04, 0.04], None),
    "Table 2, start": (10, [0.04, 0.04, 0.04, 0.04], [0.92, 1.62, 3.00, -5.54]),
    "Tables 2 and 4, Hampel": (3.67, [0.04, 0.04, 0.03, 0.004], [-0.58, 0.17, 1.35, -2.05]),
    "Table 3, j = 1": (4.32, None, [-0.41, 0.32, 1.69, -2.89]),
    "Table 3, j = 2": (4.22, [0.04, 0.04, 0.038, 0.008], [-0.43, 0.30, 1.67, -2.82]),
    "Tables 3 and 4, j = 9": (3.27, [0.04, 0.04, 0.038, 0.004], [-0.67, 0.07, 1.46, -2.10]),
}


def lengths(fourth: float, factors: np.ndarray | float = 1.0) -> ja.Problem:
    return ja.Problem(lambda x: x * jnp.ones(4), [6, 3, -3, fourth], SIGMA / np.sqrt(factors))


def ours(fourth: float, function: type | None, ks: list[int]) -> ja.Fit:
    robust = ja.Robust(function(K0, ks), max_reweightings=len(ks)) if function else None
    # Table 3 shows steps on the way, which have not converged.
    with warnings.catch_warnings(action="ignore", category=ja.NotConvergedWarning):
        return ja.solve(lengths(fourth), 0.0, robust=robust)


def with_rounded_factors(fourth: float, function: type | None, ks: list[int]) -> float:
    factors = np.ones(4)
    for k in ks:
        sizes = np.abs(ja.solve(lengths(fourth, factors), 0.0).standardized)
        factors = factors * np.maximum(np.round(function(K0, k)(sizes), 2), FLOOR)
    return float(ja.solve(lengths(fourth, factors), 0.0).params)


def line(label: str, estimate: float, weights: list | None = None, w: list | None = None) -> None:
    lists = [
        ("" if v is None else " ".join(f"{x:6.{n}f}" for x in v)) for v, n in ((weights, 3), (w, 2))
    ]
    print(f"  {label:15} | {estimate:8.2f} | {lists[0]:27} | {lists[1]}".rstrip())


print(__doc__)
print(f"{'':17} | estimate | {'weights':27} | standardized residuals")
for title, case in CASES.items():
    fit = ours(*case)
    print(title)
    line("published", *PUBLISHED[title])
    line("jadjust", fit.params, fit.weight_factors / SIGMA**2, fit.standardized)
    if case[1]:
        line("rounded factors", with_rounded_factors(*case))

steady = ja.solve(lengths(34), 0.0, robust=ja.Robust(ja.QDF(K0, 6)))
scheduled = ja.solve(lengths(34), 0.0, robust=ja.Robust(ja.QDF(K0, [6, 6, 4, 4, 3])))
start, first = ours(*CASES["Example 1, start"]), ours(*CASES["Table 3, j = 1"])
print(f"""
The differences
- The paper rounds each weight factor to two decimals, and jadjust does not. The lines "rounded
  factors" round in the same way.
- Table 3 has a factor of 0.99 for the fourth length at j = 1. The function gives \
{ja.QDF(K0, 6)(abs(first.standardized))[3]:.2f}, and the
  paper's own next estimate follows from that.
- Example 1 writes 18.25 for a residual's variance, but divides by the root of \
{start.redundancy[0] * SIGMA**2:.2f}.
- The paper's "Hampel" is ja.HampelLinear, and its weights are in 1/mm², though headed 1/m².
- The paper leaves out j = 3 to 8, so these cannot be compared. With its k, jadjust stops after
  {scheduled.reweightings} reweightings. With k = 6 throughout it takes {steady.reweightings}, \
and ends at {steady.params:.2f}.

qdf_against_hampel.py tests the paper's conclusion on a whole network.""")
