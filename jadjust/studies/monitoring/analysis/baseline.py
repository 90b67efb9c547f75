"""The coordinates that displacements are measured from: each point's first, in one datum."""

from dataclasses import dataclass, replace

import numpy as np

from jadjust.studies.monitoring.analysis.congruence import transformed
from jadjust.studies.monitoring.settings import MonitoringSettings
from jadjust.studies.monitoring.similarity import GENERATORS, DatumMotions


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
    def empty(cls, space: DatumMotions) -> "Baseline":
        shapes = ((0, 3), (0, 3, 3), (0, 0))
        return cls([], *map(np.zeros, shapes), np.zeros(0, int), np.zeros((0, GENERATORS)), space)  # type: ignore[call-arg,arg-type]

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.coordinates).all())

    @property
    def tracked_rows(self) -> np.ndarray:
        return (3 * self.tracked[:, None] + np.arange(3)).ravel()

    def with_points(self, names: list[str], settings: MonitoringSettings) -> "Baseline":
        known = set(self.names)
        new = [name for name in names if name not in known and not settings.ignores(name)]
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

    def founded(
        self,
        coordinates: np.ndarray,
        blocks: np.ndarray,
        cross: np.ndarray,
        fields: np.ndarray,
        finder: np.ndarray,
    ) -> "Baseline":
        """With the new coordinates of an epoch that has been fitted onto this baseline.

        They carry that epoch's errors, and through the fit (`fields` G, `finder` H) the baseline's.
        """
        new = np.isfinite(coordinates) & np.isnan(self.coordinates)
        rows, points = self.tracked_rows, len(self.names)
        own, old = cross @ finder.T, self.cross @ finder.T
        inner = finder @ (own + old)[rows]
        flat = fields.reshape(own.shape)
        both_new = cross - flat @ own[rows].T + (flat @ inner - own) @ flat[rows].T
        tall, wide = new.reshape(-1, 1), new.ravel()[None, rows]
        cross = np.select(
            [tall & wide, tall, wide],
            [both_new, flat @ old[rows].T, old @ flat[rows].T],
            self.cross,
        )
        shape = (points, 3, len(finder))
        both_new = transformed(blocks, fields, own.reshape(1, *shape), inner[None])[0]
        mixed, tall, wide = fields @ old.reshape(shape).mT, new[:, :, None], new[:, None]
        blocks = np.select([tall & wide, tall, wide], [both_new, mixed, mixed.mT], self.blocks)
        coordinates = np.where(new, coordinates, self.coordinates)
        known = np.isfinite(coordinates)
        return replace(
            self,
            coordinates=coordinates,
            blocks=blocks * (known[:, :, None] & known[:, None]),
            cross=cross * (known.reshape(-1, 1) & known.ravel()[None, rows]),
        )
