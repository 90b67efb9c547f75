"""The covariances of tracked points with all others, from fewer columns of the inverse.

Where prisms are sighted only from stations, they are independent once the stations' unknowns s are
given. So between two different prisms Q_pr = Q_ps Q_ss⁻¹ Q_sr, and the engine need only solve for
the columns of s. These are usually far fewer than those of the reference prisms.
"""

import numpy as np

from jadjust.studies.monitoring.adjustment.problem import SeriesProblem

_WORTH = 0.75  # of the columns; with more, the products here cost what the engine saves


class Columns:
    """The engine solves for the columns in `picks`, and `expanded` gives those `wanted`."""

    def __init__(self, shared: SeriesProblem, wanted: np.ndarray) -> None:
        table, slots = shared.table, shared.slots
        firsts = [
            table.numbers[name] for one in table.network.observations for name in one.points[:-1]
        ]
        joins = np.isin(slots // 3, firsts) | (slots >= table.coordinates)
        # Correlated observations tie their targets to one another.
        self.is_direct = bool(
            shared.series.network.correlated
        ) or not 0 < joins.sum() < _WORTH * len(wanted)
        picked = np.append(wanted, np.flatnonzero(shared.loose)) if self.is_direct else slots[joins]
        self.picks = 1.0 * (slots[:, None] == picked[None])
        self._loose = np.nonzero(self.picks * shared.loose[slots, None])
        self._separator, self._wanted = np.flatnonzero(joins), np.searchsorted(slots, wanted)
        same_point = (slots[:, None] // 3 == wanted[None] // 3) & ~joins[:, None]
        self._own = np.nonzero(same_point)
        rows, columns = slots[self._own[0]], wanted[self._own[1]]
        self._in_blocks = rows // 3, rows % 3, columns % 3

    def loose_variances(self, solved: np.ndarray) -> np.ndarray:
        """Those of the stations' corrections, which are always among the picked columns."""
        rows, columns = self._loose
        return solved[:, rows, columns]

    def expanded(self, solved: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """From the picked columns and each point's block. An epoch that failed gets NaN."""
        if self.is_direct:
            return solved[..., : len(self._wanted)]
        inner = solved[:, self._separator]
        scale = np.sqrt(np.abs(np.einsum("eii->ei", inner)))
        failed = ~(np.isfinite(inner).all((1, 2)) & (scale > 0).all(1))
        inner[failed], scale[failed] = np.eye(inner.shape[1]), 1.0
        inner /= scale[:, :, None] * scale[:, None]
        try:
            gains = np.linalg.solve(inner, solved[:, self._wanted].mT / scale[..., None])
        except np.linalg.LinAlgError:  # an epoch whose rank defect only rounding has hidden
            gains = np.linalg.pinv(inner) @ (solved[:, self._wanted].mT / scale[..., None])
        found = solved @ (gains / scale[..., None])
        found[:, *self._own] = blocks[:, *self._in_blocks]
        return found
