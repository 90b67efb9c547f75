"""What the host remembers of a sequential adjustment: which observations went in, and which not."""

from typing import NamedTuple

import numpy as np


class Rejection(NamedTuple):
    """An observation that the gate refused.

    Attributes:
        update: The update that brought it, counted from 0.
        row: Its place among that update's flattened observations.
        observed: Its value.
        innovation: The predicted less the observed value.
        standardized: The innovation over its standard deviation.
    """

    update: int
    row: int
    observed: float
    innovation: float
    standardized: float


class ObservationLog(NamedTuple):
    """`accepted` lists the row and then the value of each observation that can be taken back.

    It is None where those are not known.
    """

    updates: int = 0
    accepted: np.ndarray | None = None
    rejections: tuple[Rejection, ...] = ()

    @classmethod
    def of(cls, observed: np.ndarray, used: np.ndarray) -> "ObservationLog":
        """The log of a finished adjustment, in which the observations `used` took full part."""
        return cls(accepted=_entries(observed)[used].view(float))

    def holds(self, observed: np.ndarray) -> np.ndarray:
        """Which observations can be taken back. Without a list, the caller is trusted."""
        if self.accepted is None:
            return ~np.isnan(observed)
        return np.isin(_entries(observed), self.accepted.view(complex))

    def updated(
        self, observed: np.ndarray, rejected: np.ndarray, *tests: np.ndarray
    ) -> "ObservationLog":
        """The log after an update. `tests` are the innovations and the standardized ones."""
        rejections = tuple(
            Rejection(self.updates, row, *(float(test[row]) for test in (observed, *tests)))
            for row in np.flatnonzero(rejected).tolist()
        )
        accepted, used = self.accepted, ~np.isnan(observed) & ~rejected
        if accepted is not None:
            accepted = np.concatenate([accepted, _entries(observed)[used].view(float)])
        return ObservationLog(self.updates + 1, accepted, self.rejections + rejections)

    def without(self, observed: np.ndarray, leaving: np.ndarray) -> "ObservationLog":
        """The log after the observations `leaving` were taken back."""
        if self.accepted is None:
            return self
        entries = self.accepted.view(complex)
        distinct, first = np.unique(entries, return_index=True)
        gone = first[np.searchsorted(distinct, _entries(observed)[leaving])]
        return self._replace(accepted=np.delete(entries, gone).view(float))


def _entries(observed: np.ndarray) -> np.ndarray:
    """Row and value as one complex number, which NumPy can search for."""
    return np.column_stack([np.arange(len(observed), dtype=float), observed]).view(complex)[:, 0]
