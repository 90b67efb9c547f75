"""Linear problems, and plain NumPy versions of the estimators to compare with."""

import itertools

import numpy as np
from scipy import linalg, optimize, stats

import jadjust as ja


def linear(design, observed, sigma=None, **more):
    return ja.Problem(_times, observed, sigma, args=(design,), **more)


def _times(params, design):
    return design @ params


def adjusted(design, observed, covariance, kept):
    """The parameters, Pv, PQvP and vᵀPv of the observations that are kept."""
    a, weight = design[kept], np.linalg.inv(covariance[np.ix_(kept, kept)])
    normal = np.linalg.pinv(a.T @ weight @ a, rcond=1e-11)
    params = normal @ a.T @ weight @ observed[kept]
    residuals = a @ params - observed[kept]
    tests = weight - weight @ a @ normal @ a.T @ weight
    return params, weight @ residuals, tests, residuals @ weight @ residuals


def snooped(design, observed, covariance, alpha, units=None, studentized=False):
    """Rejects the unit whose test is least probable, or furthest beyond Pope's limit."""
    units = [[row] for row in range(len(observed))] if units is None else list(map(list, units))
    while True:
        kept = [row for unit in units for row in unit]
        params, weighted, tests, chi_square = adjusted(design, observed, covariance, kept)
        dof, beyond = len(kept) - np.linalg.matrix_rank(design[kept]), []
        # What alone determines something is judged by its components.
        spare = [np.linalg.matrix_rank(design[np.setdiff1d(kept, unit)]) for unit in units]
        apart = [unit for unit, rank in zip(units, spare, strict=True) if rank < len(kept) - dof]
        tested = [part for u in units for part in ([[row] for row in u] if u in apart else [u])]
        for unit in tested:
            at = [kept.index(row) for row in unit]
            values, axes = np.linalg.eigh(tests[np.ix_(at, at)])
            seen = values > 1e-7 / covariance[unit[0], unit[0]]
            square, rank = ((weighted[at] @ axes)[seen] ** 2 / values[seen]).sum(), seen.sum()
            if not rank or (studentized and dof <= rank):
                beyond.append(0.0)
            elif studentized:
                fisher = stats.f.isf(alpha, rank, dof - rank)
                beyond.append(square / chi_square * (1 + (dof - rank) / (rank * fisher)))
            else:
                beyond.append(stats.chi2.logsf(square, rank) / np.log(alpha))
        if max(beyond) <= 1:
            return params, sorted(kept)
        worst = tested[int(np.argmax(np.array(beyond) >= max(beyond) * (1 - 1e-8)))]
        units = [rest for unit in units if (rest := [row for row in unit if row not in worst])]


def exhaustive_lts(design, observed, covariance, kept):
    """The least vᵀPv of any so many observations that determine all that can be determined."""
    rank, found = np.linalg.matrix_rank(design), []
    for rows in map(list, itertools.combinations(range(len(observed)), kept)):
        if np.linalg.matrix_rank(design[rows]) == rank:
            params, *_, chi_square = adjusted(design, observed, covariance, rows)
            found.append((chi_square, rows, params))
    return min(found, key=lambda one: one[0])


def loss(x, c):
    return 1 - np.maximum(1 - (x / c) ** 2, 0) ** 3


def mm(design, observed, scale=None):
    """By SciPy's minimizers, from every exact fit, with no reweighting at all."""
    count, size = design.shape

    def m_scale(params):
        residuals = design @ params - observed
        return optimize.brentq(
            lambda s: loss(residuals / s, 1.547645).sum() - (count - size) / 2,
            1e-9,
            1e9,
            xtol=1e-14,
        )

    subsets = map(list, itertools.combinations(range(count), size))
    exact = sorted((linalg.solve(design[r], observed[r]) for r in subsets), key=m_scale)
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-14}}
    start = min((optimize.minimize(m_scale, x, **options) for x in exact[:8]), key=lambda r: r.fun)
    unit = scale or start.fun
    return optimize.minimize(
        lambda params: loss((design @ params - observed) / unit, 4.685).sum(), start.x, **options
    ).x


def vector_network(random, points=6, lines=13):
    """The design of coordinate differences between points, the first of which is fixed."""
    ring = [(k, (k + 1) % points) for k in range(points)]
    pairs = ring + [random.choice(points, 2, replace=False) for _ in range(lines - points)]
    incidence = np.zeros((lines, points))
    for row, (start, end) in enumerate(pairs):
        incidence[row, [start, end]] = -1, 1
    return np.kron(incidence[:, 1:], np.eye(3))


def random_covariance(random, size):
    root = random.normal(size=(size, size + 2))
    return root @ root.T / size
