"""Tests of shifts between two epochs, and the search for the points that kept their shape.

The first axis of every array runs over epochs. A mask, (E, c, 3), selects coordinates.
"""

from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np

from jadjust.studies.monitoring.settings import Method
from jadjust.studies.monitoring.similarity import holds, motion_estimator, transformed

LEAST_FACTOR = 1e-6  # observations without noise must not turn rounding errors into displacements
# In sigmas. Without it, the weight of a point that happens to fit would grow without bound.
_SHORTEST_SHIFT = 0.1
_REWEIGHTINGS, _SETTLED = 200, 1e-4  # the last change of the shifts, as a share of the shortest
_MOST_TRIALS = 100  # of sets of points to release; they are all the minorities of eight
_DATUM_ROUNDS = 10  # the set of points that pass settles in a few, or else it alternates
_ZERO_VARIANCE = 1e-8  # of a point's variance: what rounding leaves in a direction that is held
_CLEAR_PIVOT = 1e-3  # of the same: with three such pivots, no eigenvalue comes near that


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
        """Whether a form dᵀQ⁺d of this rank is too large."""
        dof = self.dof.reshape((-1,) + (1,) * (form.ndim - 1))
        return p_value(self.statistic(form, rank), rank, dof) < self.alpha


def p_value(statistic: np.ndarray, rank: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The chance of a larger F(rank, dof); an infinite `dof` makes it a chi-square over `rank`."""
    from scipy.special import chdtrc, fdtrc

    statistic, rank, dof = np.broadcast_arrays(np.maximum(statistic, 0), rank * 1.0, dof)
    found, estimated = np.empty(statistic.shape), np.isfinite(dof)
    found[estimated] = fdtrc(rank[estimated], dof[estimated], statistic[estimated])
    found[~estimated] = chdtrc(rank[~estimated], (rank * statistic)[~estimated])
    return found


def critical(rank: np.ndarray, dof: np.ndarray, alpha: float) -> np.ndarray:
    """The statistic whose `p_value` is alpha."""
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
        covariance = self.covariance
        if not flat.all():
            covariance = np.where(
                flat[:, :, None] & flat[:, None], covariance, np.eye(flat.shape[1])
            )
        fields = flat[..., None] * self.fields.reshape(flat.shape[1], self.fields.shape[-1])
        return (self.shifts * mask).reshape(len(mask), -1, 1), covariance, fields


def group_form(differences: Differences, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    differences: Differences, mask: np.ndarray, level: Level, method: Method
) -> np.ndarray:
    """The part of a mask that failed its test which seems congruent; all of it if none does."""
    found = (_stepwise if method == "stepwise" else _iwst)(differences, mask, level)
    found = np.where(_is_datum(differences, found)[:, None, None], found, mask)
    # Points that slid together can mislead either method, so that a majority is lost.
    few = np.flatnonzero((2 * _count(found) <= _count(mask)) | (found == mask).all((1, 2)))
    if len(few):
        found[few] = _by_trial(differences.pick(few), mask[few], level.pick(few), found[few])
    return found


def _by_trial(
    differences: Differences, mask: np.ndarray, level: Level, otherwise: np.ndarray
) -> np.ndarray:
    """The largest majority that passes its test, and of equal ones that which fits best."""
    points, found = np.flatnonzero(mask.any((0, 2))).tolist(), otherwise.copy()
    most, least = _count(mask) // 2, np.full(len(mask), -np.inf)
    minorities = (combinations(points, size) for size in range(1, (len(points) + 1) // 2))
    for released in islice(chain.from_iterable(minorities), _MOST_TRIALS):
        rest = mask.copy()
        rest[:, released] = False
        count = _count(rest)
        if len(rows := np.flatnonzero((count >= most) & _is_datum(differences, rest))):
            form, rank = group_form(differences.pick(rows), rest[rows])
            wins = ((count > most)[rows] | (form < least[rows])) & ~level.pick(rows).fails(
                form, rank
            )
            rows = rows[wins]
            found[rows], most[rows], least[rows] = rest[rows], count[rows], form[wins]
    return found


def _is_datum(differences: Differences, mask: np.ndarray) -> np.ndarray:
    """Whether these coordinates hold the datum, and leave something to test."""
    return (mask.sum((1, 2)) > differences.fields.shape[-1]) & holds(differences.fields, mask)


def _count(mask: np.ndarray) -> np.ndarray:
    return mask.any(2).sum(1)


def _stepwise(differences: Differences, mask: np.ndarray, level: Level) -> np.ndarray:
    """Release the point with the largest share of the misfit, until the rest pass.

    Each release takes the point out of every epoch's weight matrix Q⁺, by a change of rank three.
    """
    shifts, covariance, fields = differences.masked(mask)
    count, points = mask.shape[:2]
    weight = np.linalg.inv(covariance)
    scale = np.einsum("eii->ei", weight).reshape(mask.shape).max(2)
    weighted = weight @ fields
    weight -= weighted @ np.linalg.solve(fields.mT @ weighted, weighted.mT)
    found, left = mask.copy(), np.arange(count)
    while len(left):
        own, gradient = found[left], weight @ shifts[left]
        form = (shifts[left] * gradient).sum((1, 2))
        rank, sizes = own.sum((1, 2)) - fields.shape[2], own.sum(2)
        inverse, ranks = pseudo_inverse(_point_blocks(weight), own, scale[left])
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


def _iwst(differences: Differences, mask: np.ndarray, level: Level) -> np.ndarray:
    """The iterative weighted similarity transformation, then each point's test.

    Weights that follow the data give no true covariance. So the half that fits best is only the
    first datum, and the points that pass their test in one datum form the next.
    """
    shifts, covariance, fields = differences.masked(mask)
    variances = np.einsum("eii->ei", covariance).reshape(mask.shape) * mask
    sigma = np.sqrt(level.factor * variances.sum((1, 2)) / mask.sum((1, 2)))[:, None, None]
    lengths = np.where(mask.any(2), _least_lengths(differences, mask, sigma), np.inf)
    median = np.take_along_axis(np.sort(lengths, 1), mask.any(2).sum(1, keepdims=True) // 2, 1)
    found = mask & (lengths <= median)[..., None]
    own, by_point = _point_blocks(covariance), fields.reshape(*mask.shape, fields.shape[2])
    for _ in range(_DATUM_ROUNDS):
        datum = np.where(holds(differences.fields, found)[:, None, None], found, mask)
        estimator = motion_estimator(differences.fields, datum)
        rest, mixed = shifts - fields @ (estimator @ shifts), covariance @ estimator.mT
        blocks = transformed(own, by_point, mixed, estimator @ mixed)
        test = point_forms(rest.reshape(mask.shape), blocks, mask, variances.sum(2))
        last, found = found, mask & ~level.fails(*test)[..., None]
        if (found == last).all():
            break
    return found


def _least_lengths(differences: Differences, mask: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The length of each point's shift, in the datum that gives the least sum of them."""
    shifts, floor = differences.shifts * mask, _SHORTEST_SHIFT * sigma
    weights, rest = mask * 1.0, shifts
    for _ in range(_REWEIGHTINGS):
        motion = motion_estimator(differences.fields, weights) @ shifts.reshape(len(mask), -1, 1)
        last, rest = rest, shifts - mask * np.inner(motion[..., 0], differences.fields)
        lengths = np.linalg.norm(rest, axis=2, keepdims=True)
        weights = mask * floor / np.maximum(lengths, floor)
        if np.all(np.abs(rest - last) < _SETTLED * floor):
            break
    return lengths[..., 0]


def prediction(
    differences: Differences,
    mask: np.ndarray,
    cross: np.ndarray,
    fields: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """The best linear prediction of every point's shift from the masked shifts: (E, P, 3, 3c).

    `cross` is the covariance of all shifts with these, `fields` are the motions at all points, and
    `points` the numbers of these among all. A masked point is predicted from the others alone.
    """
    _, covariance, own = differences.masked(mask)
    flat = mask.reshape(len(mask), -1)
    weight = np.linalg.inv(covariance) * (flat[:, :, None] & flat[:, None])
    scale, weighted = np.einsum("eii->ei", weight).reshape(mask.shape).max(2), weight @ own
    estimator = np.linalg.solve(own.mT @ weighted, weighted.mT)
    weight -= weighted @ estimator
    gains = cross @ weight + fields.reshape(cross.shape[1], fields.shape[-1]) @ estimator
    gains, by_point = gains.reshape(len(mask), -1, 3, flat.shape[1]), (*mask.shape, flat.shape[1])
    inverse = pseudo_inverse(_point_blocks(weight), mask, scale)[0]
    others = np.eye(flat.shape[1]).reshape(1, *by_point[1:]) - inverse @ weight.reshape(by_point)
    gains[:, points] = np.where(mask[..., None], others, gains[:, points])
    return gains


def point_forms(
    shifts: np.ndarray, blocks: np.ndarray, mask: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's dᵀQ⁺d and its rank."""
    (a, d, e), (_, b, f), (_, _, c) = np.moveaxis(blocks, (-2, -1), (0, 1))
    x, y, z = np.moveaxis(shifts, -1, 0)
    # Most blocks are whole and far from singular, and their Cholesky factor is quickly written out.
    with np.errstate(all="ignore"):
        first, second = d / a, e / a
        b, f, y = b - first * d, f - first * e, y - first * x
        third = f / b
        c, z = c - second * e - third * f, z - second * x - third * y
        forms = x * x / a + y * y / b + z * z / c
        plain = np.minimum(np.minimum(a, b), c) > _CLEAR_PIVOT * scale
    others = ~(plain & mask[..., 0] & mask[..., 1] & mask[..., 2])
    ranks, own = np.full(forms.shape, 3, np.int8), mask[others]
    inverse, ranks[others] = pseudo_inverse(blocks[others], own, scale[others])
    forms[others] = _forms(inverse, np.where(own, shifts[others], 0.0))
    return forms, ranks


def pseudo_inverse(
    blocks: np.ndarray, mask: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and ranks of symmetric 3 by 3 blocks, as far as they are masked.

    `scale` is the size of each block before a datum took some of it away.
    """
    least = _ZERO_VARIANCE * np.where(mask.any(-1), scale, 1.0)
    x, y, z = np.moveaxis(mask, -1, 0)
    a, b, c = (np.where(m, blocks[..., k, k], 1e8 * least) for k, m in enumerate((x, y, z)))
    pairs = ((x & y, 0, 1), (x & z, 0, 2), (y & z, 1, 2))
    d, e, f = (np.where(m, blocks[..., i, j], 0.0) for m, i, j in pairs)
    aa, bb, cc = b * c - f * f, a * c - e * e, a * b - d * d
    dd, ee, ff = e * f - c * d, d * f - b * e, d * e - a * f
    determinant = a * aa + d * dd + e * ee
    # Cofactors serve the many blocks that are far from singular. The determinant over their sum
    # is less than the least eigenvalue, and a sum that is mere rounding would prove nothing.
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


def _point_blocks(matrices: np.ndarray) -> np.ndarray:
    """The 3 by 3 blocks on the diagonal of each matrix."""
    points = matrices.shape[1] // 3
    return np.einsum("epipj->epij", matrices.reshape(-1, points, 3, points, 3))


def _forms(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", np.einsum("...ij,...j->...i", matrices, vectors), vectors)
