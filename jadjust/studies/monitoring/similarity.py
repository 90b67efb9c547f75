"""The motions of a whole network that a datum settles, and exact transformations by them.

A motion is a row of weights for the eight generators. It moves the points by about a metre.
"""

from typing import NamedTuple

import numpy as np

GENERATORS, TURN = 8, 3


def _generators() -> np.ndarray:
    """Three shifts, the turn about z, the scales of plan and height, and two tilts."""
    x, y, z, one = range(4)
    entries = [
        [(x, one, 1)],
        [(y, one, 1)],
        [(z, one, 1)],
        [(x, y, -1), (y, x, 1)],
        [(x, x, 1), (y, y, 1)],
        [(z, z, 1)],
        [(x, z, 1), (z, x, -1)],
        [(y, z, 1), (z, y, -1)],
    ]
    matrices = np.zeros((GENERATORS, 4, 4))
    for matrix, own in zip(matrices, entries, strict=True):
        for row, column, sign in own:
            matrix[row, column] = sign
    return matrices


_MATRICES = _generators()


class DatumMotions(NamedTuple):
    """The middle and the size of the network. A coordinate that is NaN counts as the middle's."""

    centre: np.ndarray
    reach: float

    @classmethod
    def around(cls, points: np.ndarray) -> "DatumMotions":
        known = np.isfinite(points)
        centre = np.where(known, points, 0).sum(0) / np.maximum(known.sum(0), 1)
        return cls(centre, max(float(np.abs(np.nan_to_num(points - centre)).max(initial=0)), 1.0))

    def fields(self, points: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """How each of d motions moves (..., P, 3) points: (..., P, 3, d)."""
        return _fields(self._reduced(points), motions)

    def align(
        self,
        points: np.ndarray,
        chosen: np.ndarray,
        target: np.ndarray,
        mask: np.ndarray,
        motions: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each epoch's points so that the `mask` of the `chosen` ones best fits `target`.

        Returns the points, and the 3 by 3 matrix that has turned each epoch.
        """
        reduced = self._reduced(points)
        here, goal = reduced[:, chosen], self._reduced(target)
        matrices = np.tensordot(motions, _MATRICES, 1)
        total = np.tile(np.eye(4), (len(points), 1, 1))
        for _ in range(100):
            now = here @ total.mT
            gap = (goal - now)[..., :3].reshape(len(points), -1, 1)
            step = (estimator(_fields(now, motions), mask) @ gap)[..., 0]
            step /= np.maximum(np.abs(step).max(1, keepdims=True), 1.0)
            total = _exponential(np.tensordot(step, matrices, 1)) @ total
            if np.abs(step).max() < 1e-11:
                break
        return points + self.reach * (reduced @ (total - np.eye(4))[:, :3].mT), total[:, :3, :3]

    def _reduced(self, points: np.ndarray) -> np.ndarray:
        reduced = np.ones((*points.shape[:-1], 4))
        reduced[..., :3] = np.where(np.isnan(points), 0.0, (points - self.centre) / self.reach)
        return reduced


def estimator(fields: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(GᵀWG)⁻¹GᵀW for each epoch's (c, 3) weights: it finds the motion in a set of shifts."""
    normal, right = _normal(fields, weights)
    return np.linalg.inv(normal) @ right


def holds(fields: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """For each epoch, whether no motion leaves all the masked coordinates in place."""
    return np.linalg.eigvalsh(_normal(fields, mask)[0]).min(1, initial=np.inf) > 1e-8


def distinct(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first epoch with each different mask, and the number of each epoch's among those."""
    numbers: dict[bytes, int] = {}
    same = np.array([numbers.setdefault(mask.tobytes(), len(numbers)) for mask in masks])
    return np.unique(same, return_index=True)[1], same


def span(rows: np.ndarray) -> np.ndarray:
    """Orthonormal motions that give all those in `rows`."""
    _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[sizes > 1e-4]


def moving(motions: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split motions with the (n, d) `effects` into those that move something, and the rest."""
    sizes, mixtures = np.linalg.eigh(effects.T @ effects)
    return mixtures[:, sizes > 1e-9].T @ motions, mixtures[:, sizes <= 1e-9].T @ motions


def _fields(reduced: np.ndarray, motions: np.ndarray) -> np.ndarray:
    matrices = np.tensordot(motions, _MATRICES, 1)[:, :3].T.reshape(4, -1)
    return (reduced.reshape(-1, 4) @ matrices).reshape(*reduced.shape[:-1], 3, len(motions))


def _normal(fields: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    flat = fields.reshape(*fields.shape[:-3], 3 * fields.shape[-3], fields.shape[-1])
    right = flat.mT * weights.reshape(len(weights), 1, -1)
    return right @ flat, right


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """A Taylor series, which unlike SciPy's expm runs across the whole stack at once."""
    term = total = np.eye(4)
    for order in range(1, 40):
        term = term @ matrices / order
        total = total + term
        if np.abs(term).max() < 1e-17:
            break
    return total
