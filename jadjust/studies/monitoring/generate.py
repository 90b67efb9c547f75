"""Generated monitoring epochs for examples, tests and benchmarks. None is a real survey."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jadjust.errors import InputError
from jadjust.frame import GON
from jadjust.network.model.times import YEAR
from jadjust.network.network import Network

# What each sight measures, with the sigmas.
_SIGMAS = {"direction": 3e-4 * GON, "z-angle": 3e-4 * GON, "s-distance": 0.001}
_FACE_ERROR = 30e-4 * GON  # of collimation and of the index; ten times the sigma
_EARTH_RADIUS = 6_371_000.0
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


def in_the_field(
    campaign: Campaign,
    *,
    stations: int = 3,
    scale: ArrayLike = 0.0,
    refraction: ArrayLike = 0.0,
    tilt: ArrayLike = 0.0,
    rounds: int = 0,
    noise: float = 1.0,
    missing: float = 0.02,
    seed: int = 0,
) -> Campaign:
    """The `truth` of a slope campaign, measured anew from its first `stations` as a logger has it.

    `scale` and `refraction` broadcast to (epochs, stations), and `tilt` to (epochs, stations, 2).
    With `rounds`, each is read in both faces, on a circle of its own, with errors of collimation
    and index. The errors are `noise` times the stated sigmas.
    """
    from scipy.spatial.transform import Rotation

    random, truth, names = (
        np.random.default_rng([seed, 2]),
        campaign.truth,
        list(campaign.network.points),
    )
    shape, kinds = (len(truth), stations), list(_SIGMAS.items())
    lines = truth[:, None, 3:] - truth[:, :stations, None]
    lean = np.broadcast_to(tilt, (*shape, 2)).reshape(-1, 2)
    axes = Rotation.from_rotvec(np.column_stack([-lean[:, 1], lean[:, 0], 0 * lean[:, 0]]))
    dx, dy, dz = np.moveaxis(lines @ axes.as_matrix().reshape(*shape, 3, 3), -1, 0)
    level, weather = (
        np.hypot(dx, dy),
        [np.broadcast_to(a, shape)[..., None] for a in (scale, refraction)],
    )
    zenith = np.arctan2(level, dz) - weather[1] * level / (2 * _EARTH_RADIUS)
    true = np.stack([np.arctan2(dy, dx), zenith, np.hypot(level, dz) * (1 + weather[0])], -1)
    readings = []
    for _ in range(rounds or 1):
        zeros = random.uniform(0, math.tau, (*shape, 1))
        for face in (1, -1) if rounds else (0,):
            own = true + noise * random.normal(size=true.shape) * np.reshape(
                [*_SIGMAS.values()], (1, 1, 1, 3)
            )
            own[..., :2] += face * _FACE_ERROR
            own[..., 0] = (own[..., 0] - zeros + math.pi * (face < 0)) % math.tau
            own[..., 1] = own[..., 1] if face >= 0 else math.tau - own[..., 1]
            own[random.random(own.shape[:3]) < missing] = np.nan
            readings.append(own)
    observed = np.stack(readings, 2)
    points = {
        name: p for name, p in campaign.network.points.items() if name not in names[stations:3]
    }
    network = replace(campaign.network, points=points, observations=[])
    for station, _, prism, k in np.ndindex(observed.shape[1:]):
        value, (kind, sigma) = true[0, station, prism, k], kinds[k]
        network.observe(kind, names[station], names[3 + prism], value=value, sigma=sigma)
    kept = np.delete(truth, range(stations, 3), axis=1)
    return Campaign(network, observed.reshape(len(truth), -1), campaign.times, kept)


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
