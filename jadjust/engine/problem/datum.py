"""The datum of a problem whose observations leave some directions undetermined."""

from typing import NamedTuple

import numpy as np

from jadjust.arrays import Values
from jadjust.errors import InputError

# With a smaller share of an undetermined direction, the datum parameters hold it only by rounding.
_LEAST_STRENGTH = 1e-9


class Datum(NamedTuple):
    """The conditions matrix·(params − origin) = 0, one for each undetermined direction.

    Holding the parameters `pins` would remove the defect too. The factor is computed that way,
    which keeps it sparse, and the solution is then moved onto the conditions.
    """

    matrix: Values  # (d, u)
    origin: Values  # (u,)
    pins: Values  # (d,)


def minimum_norm(null: np.ndarray, selected: np.ndarray, origin: np.ndarray) -> Datum:
    """The datum in which the `selected` parameters move least from `origin`.

    `null` is a (u, d) basis of the undetermined directions.
    """
    basis = np.linalg.qr(null)[0]
    matrix, strength, _ = np.linalg.svd(basis * np.asarray(selected)[:, None], full_matrices=False)
    if strength.size and strength.min() < _LEAST_STRENGTH:
        raise InputError(
            f"the datum parameters remove only {np.sum(strength >= _LEAST_STRENGTH)} of "
            f"{len(strength)} undetermined directions; select more of them"
        )
    # Pivoting puts the pins far apart, which keeps the pinned factor well conditioned.
    pins, rest = [], matrix.copy()
    for _ in strength:
        pins.append(int(np.argmax((rest**2).sum(1))))
        direction = rest[pins[-1]] / np.linalg.norm(rest[pins[-1]])
        rest -= np.outer(rest @ direction, direction)
    matrix = matrix.T * np.asarray(selected)[None]
    return Datum(matrix, np.array(origin, float), np.array(pins, np.int32))
