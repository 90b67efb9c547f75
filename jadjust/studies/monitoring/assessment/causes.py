"""Whether a station's scale, refraction or tilt has changed since the baseline, uncorrected."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jadjust.frame import EARTH_RADIUS
from jadjust.network.model.corrections import NAMES, UNKNOWNS
from jadjust.studies.monitoring.analysis.congruence import p_value
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.settings import MonitoringSettings

# The chance that noise alone is taken for a cause in an epoch. Once the series has shown a cause
# in so many epochs, and in such a share of them, a weaker sign of it is enough.
_FALSE_CAUSE, _ONCE_SHOWN = 1e-3, 0.2
_SHOWN_IN, _SHOWN_SHARE = 3, 0.05
_FOR_NOISE = 5  # epochs whose resections show the noise better than the adjustments do
_NOISE_DOF = 20.0  # all resections share the baseline's errors, so their noise is known no better
_SHOWS = 3.0  # sigmas
_ROLES = np.array([NAMES.index(name) for name in UNKNOWNS.values()])
_SECONDS = 180 * 3600 / math.pi


class Causes(NamedTuple):
    """Arrays over epochs and stations, then `UNKNOWNS` or `NAMES`."""

    changes: np.ndarray  # since the baseline
    sigmas: np.ndarray
    likely: np.ndarray  # the size of each cause that is named, or else 0
    effect: np.ndarray  # (E,): the largest false displacement that they may give

    def described(self, epoch: int, stations: list[str]) -> str:
        """The largest of each kind, such as "scale (8.1 ppm at S1)"."""
        texts = []
        for name, sizes in zip(NAMES, self.likely[epoch].T, strict=True):
            if sizes.any():
                station = np.abs(sizes).argmax()
                texts.append(f"{name} ({size_text(name, sizes[station])} at {stations[station]})")
        return ", ".join(texts)


def size_text(name: str, size: float) -> str:
    if name == "scale":
        return f"{size * 1e6:.1f} ppm"
    return f'{size * _SECONDS:.1f}"' if name == "tilt" else f"{size:.2f}"


def causes(
    record: Record, settings: MonitoringSettings, baseline: np.ndarray, factor: np.ndarray
) -> Causes:
    """`baseline` marks its epochs, and `factor` is the variance factor of each epoch's tests."""
    known = np.isfinite(record.corrections)
    zero = np.nan_to_num(record.corrections[baseline]).sum(0) / np.maximum(
        known[baseline].sum(0), 1
    )
    changes = record.corrections - zero[None]
    # What these causes add to an epoch's residuals must not blunt the test for them.
    clean = record.resection_factor[np.isfinite(record.resection_factor)]
    factor = np.maximum(
        np.full(len(factor), np.median(clean)) if len(clean) >= _FOR_NOISE else factor, 1.0
    )
    roots = np.sqrt(np.einsum("esii->esi", record.correction_covariance))
    sigmas, likely = (
        roots * np.sqrt(factor)[:, None, None],
        np.zeros((*known.shape[:2], len(NAMES))),
    )
    if open_ := tuple(k for k, name in enumerate(NAMES) if name not in settings.corrections):
        at = np.nonzero(known[..., 0])
        correlations = record.correction_covariance[at] / (
            roots[at][:, :, None] * roots[at][:, None]
        )
        dof = np.where(factor[at[0]] > 1, _NOISE_DOF, np.inf)
        estimates = _Estimates(changes[at] / sigmas[at], correlations, sigmas[at], dof)
        likely[at] = _named(estimates, open_, at[0], known[..., 0].sum(1))
    reach = np.nan_to_num(record.sight_lengths)
    levers = np.stack([reach, reach**2 / (2 * EARTH_RADIUS), reach], -1)
    return Causes(changes, sigmas, likely, (np.abs(likely) * levers).sum(2).max(1, initial=0.0))


class _Estimates(NamedTuple):
    """A row for each station in each epoch. The `values` are in their `sigmas`."""

    values: np.ndarray
    correlations: np.ndarray
    sigmas: np.ndarray
    dof: np.ndarray  # of the sigmas

    def pick(self, rows: np.ndarray) -> "_Estimates":
        return _Estimates._make(array[rows] for array in self)

    def chance(self, absent: Sequence[int]) -> np.ndarray:
        """That of such estimates, if these causes are absent."""
        own, pull = self._pull(absent)
        rank = np.array(max(len(own), 1))
        return p_value((self.values[:, own] * pull[..., 0]).sum(1) / rank, rank, self.dof)

    def sizes(self, named: Sequence[int], absent: Sequence[int]) -> np.ndarray:
        """Those of the named causes, once the absent ones are known to be 0."""
        own, pull = self._pull(absent)
        values = (self.values - (self.correlations[:, :, own] @ pull)[..., 0]) * self.sigmas
        # In a tunnel the tilt across it is mere noise, however large. Only what shows counts.
        tilt = self.correlations[:, 2:, 2:] * self.sigmas[:, 2:, None] * self.sigmas[:, None, 2:]
        variances, axes = np.linalg.eigh(tilt)
        parts = np.einsum("nij,ni->nj", axes, values[:, 2:]) ** 2
        shows = parts / variances >= (parts / variances).max(1, keepdims=True).clip(max=_SHOWS**2)
        sizes = np.column_stack([values[:, :2], np.sqrt((parts * shows).sum(1))])
        return sizes * np.isin(np.arange(len(NAMES)), named)[None]

    def _pull(self, absent: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        own = np.flatnonzero(np.isin(_ROLES, absent))
        block = self.correlations[:, own[:, None], own]
        return own, np.linalg.solve(block, self.values[:, own, None])


def _named(
    estimates: _Estimates, open_: tuple[int, ...], epochs: np.ndarray, stations: np.ndarray
) -> np.ndarray:
    """For each row, the sizes of the fewest of the `open_` causes that leave nothing to explain.

    `epochs` has each row's epoch, and `stations` how many rows each epoch has.
    """
    found = np.zeros((len(epochs), len(NAMES)))
    left = np.flatnonzero(estimates.chance(open_) * stations[epochs] < _FALSE_CAUSE)
    for count in reversed(range(len(open_))):
        options, own = list(combinations(open_, count)), estimates.pick(left)
        fits = np.array([own.chance(absent) for absent in options])
        done = fits.max(0) >= _FALSE_CAUSE
        for number, absent in enumerate(options):
            rows, named = done & (fits.argmax(0) == number), [k for k in open_ if k not in absent]
            found[left[rows]] = own.pick(rows).sizes(named, absent)
        left = left[~done]
    least = max(_SHOWN_IN, _SHOWN_SHARE * len(stations))
    if shown := [k for k in open_ if len(np.unique(epochs[found[:, k] != 0])) >= least]:
        weak = ~found.any(1) & (estimates.chance(shown) * stations[epochs] < _ONCE_SHOWN)
        found[weak] = estimates.pick(weak).sizes(shown, [k for k in open_ if k not in shown])
    return found
