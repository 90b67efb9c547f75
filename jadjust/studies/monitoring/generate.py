"""Generated monitoring epochs for examples, tests and benchmarks. None is a real survey."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jadjust.errors import InputError
from jadjust.frame import GON
from jadjust.network.model.series import YEAR
from jadjust.network.network import Network

# What each sight measures, with the sigmas.
_SIGMAS = {"direction": 3e-4 * GON, "z-angle": 3e-4 * GON, "s-distance": 0.001}
Vectors = Mapping[str, Sequence[float]]


class Campaign(NamedTuple):
    """A row of `observed` for each of the `times`. `truth` is (epochs, points, 3)."""

    network: Network
    observed: np.ndarray
    times: np.ndarray
    truth: np.ndarray

    def networks(self) -> list[Network]:
        """Each epoch as a network of its own."""
        found = []
        for row in self.observed.tolist():
            pairs = zip(self.network.observations, row, strict=True)
            own = [replace(one, value=value) for one, value in pairs if not math.isnan(value)]
            found.append(replace(self.network, points=dict(self.network.points), observations=own))
        return found


def slope_campaign(
    epochs: int,
    prisms: int = 100,
    *,
    references: int = 8,
    missing: float = 0.02,
    steps: Vectors | None = None,
    velocities: Vectors | None = None,
    hours: float = 24.0,
    seed: int = 0,
) -> Campaign:
    """Total stations S1 to S3 measure a direction, a zenith angle and a distance to each prism.

    The first prisms, R1 and on, are fixed and ring the slope on which P1 and on lie. The share
    `missing` of the sights fails. `steps` (metres) happen halfway; `velocities` are metres a year.
    """
    if epochs < 1 or not 3 <= references < prisms:
        raise InputError("a campaign needs an epoch, three reference prisms and one more prism")
    random, nominal = np.random.default_rng([seed, 1]), _slope(prisms, references)
    names = ["S1", "S2", "S3", *(f"R{k + 1}" for k in range(references))]
    names += [f"P{k + 1}" for k in range(prisms - references)]
    elapsed = np.arange(epochs) * hours * 3600
    truth = np.tile(nominal, (epochs, 1, 1))
    for moves, share in ((steps, np.arange(epochs) >= epochs / 2), (velocities, elapsed / YEAR)):
        for name, vector in (moves or {}).items():
            if name not in names:
                raise InputError(f"the campaign has no point {name}")
            truth[:, names.index(name)] += np.outer(share, vector)
    observed = np.stack([_sights(truth, station, random) for station in range(3)], 1)
    network = Network(description="A generated slope; not a real survey.", sigma_apriori=1.0)
    for name, place in zip(names, nominal.tolist(), strict=True):
        network.add_point(name, *place, fix="xyz" * name.startswith("R"), adj="xyz")
    kinds = list(_SIGMAS.items())
    for station, prism, k in np.ndindex(3, prisms, 3):
        value, (kind, sigma) = observed[0, station, prism, k], kinds[k]
        network.observe(kind, names[station], names[3 + prism], value=value, sigma=sigma)
    observed[random.random(observed.shape[:3]) < missing] = np.nan
    times = np.datetime64("2024-01-01T00:00:00") + elapsed.round().astype("timedelta64[s]")
    return Campaign(network, observed.reshape(epochs, -1), times, truth)


def _slope(prisms: int, references: int) -> np.ndarray:
    """The places of the stations, the ring of reference prisms, and the prisms on the slope."""
    site = np.random.default_rng(0)
    turns = math.tau * (np.arange(references) + 0.3) / references
    ring = 260 * np.column_stack([np.cos(turns), np.sin(turns)])
    slope = site.uniform((20, -150), (170, 150), (prisms - references, 2))
    plan = np.concatenate([[(-90, -120), (-130, 10), (-80, 130)], ring, slope])
    heights = 0.2 * np.abs(plan[:, 0]) + site.uniform(0, 10, len(plan))
    return (np.column_stack([plan, heights]) + (5000, 2000, 300)).round(3)


def _sights(truth: np.ndarray, station: int, random: np.random.Generator) -> np.ndarray:
    """What one station reads, with noise and a new orientation each time: (epochs, prisms, 3)."""
    dx, dy, dz = np.moveaxis(truth[:, 3:] - truth[:, station, None], -1, 0)
    level, zero = np.hypot(dx, dy), random.uniform(0, math.tau, (len(truth), 1))
    sights = np.stack([np.arctan2(dy, dx) - zero, np.arctan2(level, dz), np.hypot(level, dz)], -1)
    sights += random.normal(size=sights.shape) * list(_SIGMAS.values())
    sights[..., 0] %= math.tau
    return sights
