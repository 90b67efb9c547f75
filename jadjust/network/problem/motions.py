"""The motions of a whole network that a datum settles: shifts, a rotation, scales and tilts.

A motion is a row of weights for the eight generators. It moves the points by about a metre.
"""

from typing import NamedTuple

import numpy as np

_X, _Y, _Z, _ONE = np.eye(4)
_NONE = np.zeros(4)
# What each generator adds to the homogeneous coordinates (x, y, z, 1), as a matrix.
MATRICES = np.array(
    [
        (_ONE, _NONE, _NONE, _NONE),  # three shifts
        (_NONE, _ONE, _NONE, _NONE),
        (_NONE, _NONE, _ONE, _NONE),
        (-_Y, _X, _NONE, _NONE),  # the rotation about z
        (_X, _Y, _NONE, _NONE),  # the scales of plan and height
        (_NONE, _NONE, _Z, _NONE),
        (_Z, _NONE, -_X, _NONE),  # two tilts
        (_NONE, _Z, -_Y, _NONE),
    ]
)
GENERATORS, ROTATION = len(MATRICES), 3


class DatumMotions(NamedTuple):
    """The middle and the size of the network. A coordinate that is NaN counts as the middle's."""

    centre: np.ndarray
    reach: float

    @classmethod
    def around(cls, points: np.ndarray, least_reach: float = 1.0) -> "DatumMotions":
        known = np.isfinite(points)
        centre = np.where(known, points, 0).sum(0) / np.maximum(known.sum(0), 1)
        offsets = np.abs(np.nan_to_num(points - centre[None]))
        return cls(centre, float(offsets.max(initial=least_reach)))

    def fields(self, points: np.ndarray, motions: np.ndarray) -> np.ndarray:
        """How each of d motions moves (..., P, 3) points: (..., P, 3, d)."""
        return reduced_fields(self.reduced(points), motions)

    def reduced(self, points: np.ndarray) -> np.ndarray:
        """Homogeneous coordinates from the middle, in units of the reach."""
        reduced = np.ones((*points.shape[:-1], 4))
        reduced[..., :3] = np.where(np.isnan(points), 0.0, (points - self.centre) / self.reach)
        return reduced


def reduced_fields(reduced: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """`DatumMotions.fields` for points that are reduced already."""
    matrices = np.tensordot(motions, MATRICES, 1)[:, :3].T.reshape(4, -1)
    return (reduced.reshape(-1, 4) @ matrices).reshape(*reduced.shape[:-1], 3, len(motions))
