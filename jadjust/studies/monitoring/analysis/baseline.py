"""The coordinates that displacements are measured from: each point's first, in one datum."""

from dataclasses import dataclass, replace

import numpy as np

from jadjust.network.model.table import point_slots
from jadjust.network.problem.motions import DatumMotions
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.similarity import NO_MOTIONS, transformed


@dataclass(frozen=True, eq=False)
class Baseline:
    """A coordinate that no epoch has determined is NaN, with a covariance of 0.

    Of the covariance, it keeps each point's block, and the columns of the `tracked` points.
    `motions` are those that its datum settles. `chi_square` and `dof` are the first epoch's.
    """

    names: list[str]
    coordinates: np.ndarray  # (P, 3)
    blocks: np.ndarray  # (P, 3, 3)
    cross: np.ndarray  # (3P, 3c)
    tracked: np.ndarray  # (c,)
    motions: np.ndarray
    space: DatumMotions
    chi_square: float = 0.0
    dof: int = 0

    @classmethod
    def empty(cls) -> "Baseline":
        """The baseline before the first epoch."""
        return cls(
            names=[],
            coordinates=np.zeros((0, 3)),
            blocks=np.zeros((0, 3, 3)),
            cross=np.zeros((0, 0)),
            tracked=np.zeros(0, int),
            motions=NO_MOTIONS,
            space=DatumMotions(np.zeros(3), 1.0),
        )

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.coordinates).all())

    @property
    def tracked_rows(self) -> np.ndarray:
        """The rows of `cross` that belong to the tracked points."""
        return point_slots(self.tracked).ravel()

    def with_points(self, new: list[str], settings: MonitoringSettings) -> "Baseline":
        """With room for these new points, which no epoch has determined yet."""
        tracked = [
            number
            for number, name in enumerate(new, len(self.names))
            if settings.whole or settings.reference_axes(name)
        ]
        return replace(
            self,
            names=self.names + new,
            coordinates=np.pad(self.coordinates, ((0, len(new)), (0, 0)), constant_values=np.nan),
            blocks=np.pad(self.blocks, ((0, len(new)), (0, 0), (0, 0))),
            cross=np.pad(self.cross, ((0, 3 * len(new)), (0, 3 * len(tracked)))),
            tracked=np.array([*self.tracked, *tracked], int),
        )

    def extended(
        self,
        coordinates: np.ndarray,
        blocks: np.ndarray,
        cross: np.ndarray,
        fields: np.ndarray,
        estimator: np.ndarray,
    ) -> "Baseline":
        """With the new coordinates of an epoch that has been fitted onto this baseline.

        They carry that epoch's errors, and through the fit (G and H) the baseline's.
        """
        new = np.isfinite(coordinates) & np.isnan(self.coordinates)
        rows = self.tracked_rows
        own, old = cross @ estimator.T, self.cross @ estimator.T
        inner, flat = estimator @ (own + old)[rows], fields.reshape(own.shape)
        # A covariance is between two new coordinates, a new and an old one, or two old ones.
        both_new = cross - flat @ own[rows].T + (flat @ inner - own) @ flat[rows].T
        tall, wide = new.reshape(-1, 1), new.ravel()[None, rows]
        cases = [both_new, flat @ old[rows].T, old @ flat[rows].T]
        cross = np.select([tall & wide, tall, wide], cases, self.cross)
        both_new = transformed(blocks, fields, own[None], inner[None])[0]
        mixed, tall, wide = fields @ old.reshape(fields.shape).mT, new[:, :, None], new[:, None]
        blocks = np.select([tall & wide, tall, wide], [both_new, mixed, mixed.mT], self.blocks)
        coordinates = np.where(new, coordinates, self.coordinates)
        known = np.isfinite(coordinates)
        return replace(
            self,
            coordinates=coordinates,
            blocks=blocks * (known[:, :, None] & known[:, None]),
            cross=cross * (known.reshape(-1, 1) & known.ravel()[None, rows]),
        )
