"""A small generated slope, and textbook formulas on dense matrices to compare with."""

import numpy as np

import jadjust as ja
from jadjust.studies.monitoring.generate import slope_campaign

PRISMS, POINTS = 12, 15
REFERENCE = np.arange(3, 8)


def campaign(epochs=8, **options):
    """Eight epochs, so that the tests share one compiled program."""
    return slope_campaign(epochs, PRISMS, references=5, **options)


def analysed(made, **options):
    return ja.epochs(made.network, observed=made.observed, times=made.times, **options)


def sights_of(made):
    """A view of what was observed: (epochs, stations, prisms, kinds)."""
    return made.observed.reshape(len(made.observed), -1, PRISMS, 3)


def sights(points, zeros):
    dx, dy, dz = np.moveaxis(points[None, 3:] - points[:3, None], -1, 0)
    level = np.hypot(dx, dy)
    parts = [np.arctan2(dy, dx) - zeros[:, None], np.arctan2(level, dz), np.hypot(level, dz)]
    return np.stack(parts, -1).ravel()


def wrapped(values):
    return np.where(np.arange(len(values)) % 3, values, (values + np.pi) % (2 * np.pi) - np.pi)


def gauss_newton(misfit, x, defect=0):
    """`misfit` is whitened, and NaN where missing. Gives x, its minimum-norm covariance, vᵀPv."""
    for _ in range(4):
        steps = 1e-3 * np.eye(len(x))
        design = np.nan_to_num([(misfit(x + h) - misfit(x - h)) / 2e-3 for h in steps]).T
        sizes, axes = np.linalg.eigh(design.T @ design)
        covariance = axes[:, defect:] / sizes[defect:] @ axes[:, defect:].T
        x = x - covariance @ design.T @ np.nan_to_num(misfit(x))
    return x, covariance, np.nansum(misfit(x) ** 2)


def misfit(made, epoch, points, zeros):
    """Orientations are in hundredths of a radian, which suits the steps of `gauss_newton`."""
    sigma = np.array([one.sigma for one in made.network.observations])
    return wrapped(sights(points, zeros / 100) - made.observed[epoch]) / sigma


def first_zeros(made, epoch):
    votes = (sights(made.truth[0], np.zeros(3)) - made.observed[epoch])[::3].reshape(3, -1)
    return 100 * np.angle(np.nansum(np.exp(1j * votes), 1))


def free(made, epoch):
    """The flat coordinates of a free adjustment, their covariance, and vᵀPv."""
    x, covariance, chi_square = gauss_newton(
        lambda x: misfit(made, epoch, x[:-3].reshape(-1, 3), x[-3:]),
        np.r_[made.truth[0].ravel(), first_zeros(made, epoch)],
        defect=4,
    )
    return x[:-3], covariance[:-3, :-3], chi_square


def s_matrix(points, datum):
    x, y, _ = (points - points.mean(0)).T
    motions = np.column_stack(
        [np.tile(np.eye(3), (len(x), 1)), np.column_stack([-y, x, 0 * x]).ravel()]
    )
    chosen = motions * np.repeat(np.isin(np.arange(len(x)), datum), 3)[:, None]
    return np.eye(len(motions)) - motions @ np.linalg.solve(chosen.T @ motions, chosen.T)


def blocks(covariance):
    count = len(covariance) // 3
    return np.einsum("pipj->pij", covariance.reshape(count, 3, count, 3))
