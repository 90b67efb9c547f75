"""Tests of shifts between two epochs, and the search for the points that kept their shape.

The first axis of every array runs over epochs. A mask, (E, c, 3), selects coordinates.
"""

from typing import NamedTuple

import numpy as np

from jadjust.studies.monitoring.similarity import estimator, holds

METHODS = ("stepwise", "iwst")


class Level(NamedTuple):
    """Each epoch's variance factor and its degrees of freedom, which are infinite a priori."""

    factor: np.ndarray
    dof: np.ndarray
    alpha: float

    def pick(self, members: np.ndarray) -> "Level":
        return Level(self.factor[members], self.dof[members], self.alpha)

    def statistic(self, form: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """F-distributed where nothing has moved; NaN where nothing can be tested."""
        factor = self.factor.reshape((-1,) + (1,) * (form.ndim - 1))
        return form / (factor * np.where(rank > 0, rank, np.nan))

    def fails(self, form: np.ndarray, rank: np.ndarray) -> np.ndarray:
        dof = self.dof.reshape((-1,) + (1,) * (form.ndim - 1))
        return p_value(self.statistic(form, rank), rank, dof) < self.alpha


def p_value(statistic: np.ndarray, rank: np.ndarray, dof: np.ndarray) -> np.ndarray:
    from scipy.special import chdtrc, fdtrc

    statistic, rank, dof = np.broadcast_arrays(np.maximum(statistic, 0), rank * 1.0, dof)
    found, estimated = np.empty(statistic.shape), np.isfinite(dof)
    found[estimated] = fdtrc(rank[estimated], dof[estimated], statistic[estimated])
    found[~estimated] = chdtrc(rank[~estimated], (rank * statistic)[~estimated])
    return found


def critical(rank: np.ndarray, dof: np.ndarray, alpha: float) -> np.ndarray:
    from scipy.special import chdtri, fdtri

    rank, estimated = np.where(rank > 0, rank, np.nan), np.isfinite(dof)
    with_estimate = fdtri(rank, np.where(estimated, dof, 1.0), 1 - alpha)
    return np.where(estimated, with_estimate, chdtri(rank, alpha) / rank)


class Differences(NamedTuple):
    """The shifts of c points, which are 0 where unknown, in any datum."""

    shifts: np.ndarray  # (E, c, 3)
    covariance: np.ndarray  # (E, 3c, 3c)
    fields: np.ndarray  # (c, 3, d): the datum's motions

    def pick(self, members: np.ndarray) -> "Differences":
        return Differences(self.shifts[members], self.covariance[members], self.fields)

    def masked(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Flat shifts, covariance and fields, in which the other coordinates have no effect."""
        flat = mask.reshape(len(mask), -1)
        both = flat[:, :, None] & flat[:, None, :]
        covariance = np.where(both, self.covariance, np.eye(flat.shape[1]))
        fields = flat[..., None] * self.fields.reshape(flat.shape[1], self.fields.shape[-1])
        return (self.shifts * mask).reshape(len(mask), -1, 1), covariance, fields


def congruence(differences: Differences, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """dᵀQ⁺d of the masked coordinates and its rank. Neither depends on the datum."""
    shifts, covariance, fields = differences.masked(mask)
    used = np.flatnonzero(mask.any(0))
    both = np.concatenate([shifts, fields], axis=2)[:, used]
    if len(used) < covariance.shape[1]:
        covariance = covariance[:, used[:, None], used]
    forms = both.mT @ np.linalg.solve(covariance, both)
    explained = forms[:, :1, 1:] @ np.linalg.solve(forms[:, 1:, 1:], forms[:, 1:, :1])
    return forms[:, 0, 0] - explained[:, 0, 0], mask.sum((1, 2)) - fields.shape[2]


def stable_points(
    differences: Differences, mask: np.ndarray, level: Level, method: str
) -> np.ndarray:
    """The part of a mask that failed its test which seems congruent; all of it if none does."""
    found = (_stepwise if method == "stepwise" else _reweighted)(differences, mask, level)
    testable = found.sum((1, 2)) > differences.fields.shape[-1]
    return np.where((testable & holds(differences.fields, found))[:, None, None], found, mask)


def _stepwise(differences: Differences, mask: np.ndarray, level: Level) -> np.ndarray:
    """Release the point with the largest share of the misfit, until the rest pass."""
    shifts, covariance, fields = differences.masked(mask)
    count, points = mask.shape[:2]
    weight = np.linalg.inv(covariance)
    scale = np.einsum("eii->ei", weight).reshape(mask.shape).max(2)
    pulled = weight @ fields
    weight -= pulled @ np.linalg.solve(fields.mT @ pulled, pulled.mT)
    found, left = mask.copy(), np.arange(count)
    while len(left):
        own, gradient = found[left], weight @ shifts[left]
        form = (shifts[left] * gradient).sum((1, 2))
        rank, sizes = own.sum((1, 2)) - fields.shape[2], own.sum(2)
        blocks = np.einsum("epipj->epij", weight.reshape(-1, points, 3, points, 3))
        inverse, ranks = pseudo_inverse(blocks, own, scale[left])
        # A point may go only if the others still hold the datum, and can be tested.
        free = (ranks == sizes) & (sizes > 0) & (sizes < rank[:, None])
        worst = np.where(free, _forms(inverse, gradient.reshape(own.shape)), -1.0).argmax(1)
        fails = level.pick(left).fails(form, rank)
        hopeless = left[fails & ~free.any(1)]
        found[hopeless] = mask[hopeless]
        on = np.flatnonzero(fails & free.any(1))
        left, worst = left[on], worst[on]
        found[left, worst] = False
        rows = weight.reshape(-1, points, 3, 3 * points)[on, worst]
        weight = weight[on] - rows.mT @ inverse[on, worst] @ rows
    return found


def _reweighted(differences: Differences, mask: np.ndarray, level: Level) -> np.ndarray:
    """The similarity transformation with the least sum of shift lengths, then each point's test."""
    shifts, covariance, fields = differences.masked(mask)
    count, points = mask.shape[:2]
    variances = np.einsum("eii->ei", covariance).reshape(mask.shape) * mask
    # Without a floor, the weight of a point that happens to fit would grow without bound.
    floor = 0.1 * np.sqrt(level.factor * variances.sum((1, 2)) / mask.sum((1, 2)))[:, None, None]
    weights, rest = mask * 1.0, shifts
    for _ in range(200):
        finder = estimator(differences.fields, weights)
        last, rest = rest, shifts - fields @ (finder @ shifts)
        lengths = np.linalg.norm(rest.reshape(mask.shape), axis=2, keepdims=True)
        weights = mask * floor / np.maximum(lengths, floor)
        if np.all(np.abs(rest - last) < 1e-4 * floor):
            break
    # Weights that follow the data give no true covariance. So the half that fits best is only the
    # first datum, and the points that pass their test in one datum form the next.
    lengths = np.where(mask.any(2), lengths[..., 0], np.inf)
    middle = np.take_along_axis(np.sort(lengths, 1), mask.any(2).sum(1, keepdims=True) // 2, 1)
    found = mask & (lengths <= middle)[..., None]
    own = np.einsum("epipj->epij", covariance.reshape(count, points, 3, points, 3))
    shape = (count, points, 3, fields.shape[2])
    for _ in range(10):
        datum = np.where(holds(differences.fields, found)[:, None, None], found, mask)
        finder = estimator(differences.fields, datum)
        rest, pulled = shifts - fields @ (finder @ shifts), covariance @ finder.mT
        blocks = transformed(own, fields.reshape(shape), pulled.reshape(shape), finder @ pulled)
        test = point_forms(rest.reshape(mask.shape), blocks, mask, variances.sum(2))
        last, found = found, mask & ~level.fails(*test)[..., None]
        if (found == last).all():
            break
    return found


def transformed(
    blocks: np.ndarray, fields: np.ndarray, pulled: np.ndarray, inner: np.ndarray
) -> np.ndarray:
    """Each point's block of SQSᵀ with S = I − GH, from QHᵀ (`pulled`) and HQHᵀ (`inner`)."""
    count, points, _, motions = pulled.shape
    flat = fields.reshape(*fields.shape[:-3], 3 * points, motions)
    half = ((flat @ inner).reshape(pulled.shape) / 2 - pulled) @ np.ascontiguousarray(fields.mT)
    return blocks + half + half.mT


def point_forms(
    shifts: np.ndarray, blocks: np.ndarray, mask: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's dᵀQ⁺d and its rank."""
    inverse, rank = pseudo_inverse(blocks, mask, scale)
    return _forms(inverse, np.where(mask, shifts, 0.0)), rank


def pseudo_inverse(
    blocks: np.ndarray, mask: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and ranks of symmetric 3 by 3 blocks, as far as they are masked.

    What is less than 10⁻⁸ of `scale` counts as 0.
    """
    least = 1e-8 * np.where(mask.any(-1), scale, 1.0)
    x, y, z = np.moveaxis(mask, -1, 0)
    a, b, c = (np.where(m, blocks[..., k, k], 1e8 * least) for k, m in enumerate((x, y, z)))
    pairs = ((x & y, 0, 1), (x & z, 0, 2), (y & z, 1, 2))
    d, e, f = (np.where(m, blocks[..., i, j], 0.0) for m, i, j in pairs)
    aa, bb, cc = b * c - f * f, a * c - e * e, a * b - d * d
    dd, ee, ff = e * f - c * d, d * f - b * e, d * e - a * f
    determinant = a * aa + d * dd + e * ee
    # Cofactors serve the many blocks that are far from singular.
    plain = (determinant > 10 * least * (aa + bb + cc)) & (aa + bb + cc > 1e10 * least**2)
    factor = 1 / np.where(plain, determinant, 1.0)
    xx, yy, zz, xy, xz, yz = (factor * k for k in (aa * x, bb * y, cc * z, dd, ee, ff))
    inverse = np.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz], -1).reshape(*mask.shape, 3)
    rank = x.astype(np.int8) + y + z
    if not plain.all():
        own = mask[~plain]
        sizes, axes = np.linalg.eigh(np.where(own[:, None] & own[..., None], blocks[~plain], 0.0))
        counts = sizes > least[~plain, None]
        inverse[~plain] = (axes / np.where(counts, sizes, np.inf)[:, None]) @ axes.mT
        rank[~plain] = counts.sum(1)
    return inverse, rank


def _forms(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", np.einsum("...ij,...j->...i", matrices, vectors), vectors)
