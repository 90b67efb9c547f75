"""Whether a station's scale, refraction or tilt has changed since the baseline, uncorrected."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jadjust.network.model.corrections import NAMES, UNKNOWNS
from jadjust.network.model.equations import EARTH_RADIUS
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.settings import MonitoringSettings

# The chance that noise alone is taken for a cause in an epoch. Once the series has shown a cause
# in so many epochs, and in such a share of them, a weaker sign of it is enough.
_FALSE_CAUSE, _ONCE_SHOWN = 1e-3, 0.2
_SHOWN_IN, _SHOWN_SHARE = 3, 0.05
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
        return " and ".join(texts)


def size_text(name: str, size: float) -> str:
    if name == "scale":
        return f"{size * 1e6:.1f} ppm"
    return f'{size * _SECONDS:.1f}"' if name == "tilt" else f"{size:.2f}"


def causes(
    record: Record, settings: MonitoringSettings, baseline: np.ndarray, factor: np.ndarray
) -> Causes:
    """`baseline` marks its epochs, and `factor` is the variance factor of each epoch's tests."""
    from scipy.special import chdtrc

    known = np.isfinite(record.corrections)
    counts = np.maximum(known[baseline].sum(0), 1)
    zero = np.nan_to_num(record.corrections[baseline]).sum(0) / counts
    changes = record.corrections - zero[None]
    # What these causes add to an epoch's residuals must not blunt the test for them.
    clean = record.resection_factor[np.isfinite(record.resection_factor)]
    factor = np.minimum(np.maximum(factor, 1.0), max(np.median(clean), 1.0) if len(clean) else 1.0)
    sigmas = np.sqrt(np.einsum("esii->esi", record.correction_covariance) * factor[:, None, None])
    likely = np.zeros((*known.shape[:2], len(NAMES)))
    open_ = [k for k, name in enumerate(NAMES) if name not in settings.corrections]
    at = np.nonzero(known[..., 0] & bool(open_))
    values, covariance = changes[at] / sigmas[at], record.correction_covariance[at]
    roots = np.sqrt(np.einsum("nii->ni", covariance))
    covariance = covariance / (roots[:, :, None] * roots[:, None])

    def chance(rows: np.ndarray | slice, absent: tuple[int, ...]) -> np.ndarray:
        """That of such estimates if these causes are absent."""
        own = np.flatnonzero(np.isin(_ROLES, absent))
        some, block = values[rows][:, own, None], covariance[rows][:, own[:, None], own]
        return chdtrc(max(len(own), 1), (some * np.linalg.solve(block, some)).sum((1, 2)))

    chances = chance(slice(None), tuple(open_)) * known[..., 0].sum(1)[at[0]]
    level, shown = _FALSE_CAUSE, len(np.unique(at[0][chances < _FALSE_CAUSE]))
    if shown >= max(_SHOWN_IN, _SHOWN_SHARE * len(record)):
        level = _ONCE_SHOWN
    left = np.flatnonzero(chances < level)
    # The fewest causes that leave nothing to explain, and of those the likeliest.
    for count in reversed(range(len(open_))):
        options = list(combinations(open_, count))
        fits = np.array([chance(left, absent) for absent in options])
        done = fits.max(0) >= min(level, settings.alpha)
        for number, absent in enumerate(options):
            rows = left[done & (fits.argmax(0) == number)]
            here = at[0][rows], at[1][rows]
            sizes = _sizes(_given_absent(values[rows], covariance[rows], absent) * sigmas[here])
            likely[here] = sizes * np.isin(np.arange(len(NAMES)), np.setdiff1d(open_, absent))[None]
        left = left[~done]
    reach = np.nan_to_num(record.sight_lengths)
    levers = np.stack([reach, reach**2 / (2 * EARTH_RADIUS), reach], -1)
    return Causes(changes, sigmas, likely, (np.abs(likely) * levers).sum(2).max(1, initial=0.0))


def _given_absent(
    values: np.ndarray, covariance: np.ndarray, absent: tuple[int, ...]
) -> np.ndarray:
    """The estimates once those of the absent causes are known to be 0."""
    own = np.flatnonzero(np.isin(_ROLES, absent))
    pull = np.linalg.solve(covariance[:, own[:, None], own], values[:, own, None])
    return values - (covariance[:, :, own] @ pull)[..., 0]


def _sizes(values: np.ndarray) -> np.ndarray:
    """With the two parts of the tilt as one."""
    return np.column_stack([values[:, :2], np.hypot(values[:, 2], values[:, 3])])
