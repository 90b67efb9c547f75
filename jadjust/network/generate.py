"""Generated networks for examples, tests and benchmarks. None is a real survey."""

import math
from collections.abc import Mapping

import numpy as np

from jadjust.errors import InputError
from jadjust.frame import GON
from jadjust.network.model.accuracy import Accuracy
from jadjust.network.model.data import Observation, Point
from jadjust.network.network import Network

# True north and east, in metres: pillars on both banks, and targets along an arched crest.
DAM_PILLARS = {
    "P1": (1040.0, 1815.0),
    "P2": (1055.0, 2190.0),
    "P3": (790.0, 2085.0),
    "P4": (805.0, 1890.0),
    "P5": (905.0, 2150.0),
}
DAM_TARGETS = {
    f"D{k + 1}": (round(860 + 180 * math.cos(turn), 3), round(2000 + 180 * math.sin(turn), 3))
    for k, turn in enumerate(np.linspace(-0.7, 0.7, 7).tolist())
}


def dam_network(
    seed: int = 0, moved: Mapping[str, tuple[float, float]] | None = None, noise: bool = True
) -> Network:
    """Directions and distances from five pillars, three of them fixed, to seven crest targets.

    `moved` displaces points, in metres along x and y, without changing their given coordinates.
    """
    random = np.random.default_rng(seed)
    nominal = DAM_PILLARS | DAM_TARGETS
    true = {name: np.array(place) for name, place in nominal.items()}
    for name, shift in (moved or {}).items():
        if name not in true:
            raise InputError(f"the dam has no point {name}; it has {', '.join(true)}")
        true[name] += shift
    network = Network(description="A generated dam network; not a real survey.", sigma_apriori=1.0)
    for name, (x, y) in nominal.items():
        fixed = name in ("P1", "P2", "P3")
        network.add_point(name, x, y, fix="xy" if fixed else "", adj="" if fixed else "xy")
    direction_sigma, rangefinder = 3e-4 * GON, Accuracy(0.001, ppm=1.0)
    for setup, station in enumerate(DAM_PILLARS):
        zero = random.uniform(0, math.tau)
        for target in [name for name in nominal if name != station]:
            dx, dy = true[target] - true[station]
            length = math.hypot(dx, dy)
            length_sigma = round(rangefinder.sigma("distance", length, float), 5)
            errors = noise * random.normal(size=2) * (direction_sigma, length_sigma)
            reading = (math.atan2(dy, dx) - zero + errors[0]) % math.tau
            ends = (station, target)
            network.observe("direction", *ends, value=reading, sigma=direction_sigma, setup=setup)
            if station in ("P3", "P4") or station < target < "Q":
                network.observe("distance", *ends, value=length + errors[1], sigma=length_sigma)
    return network


def grid_points(size: int, seed: int = 0) -> np.ndarray:
    """The true coordinates of the grid, (size², 2): 200 m apart, each moved by up to 40 m."""
    regular = 200.0 * np.indices((size, size)).reshape(2, -1).T
    return regular + np.random.default_rng([seed, 0]).uniform(-40, 40, regular.shape)


def grid_network(size: int, seed: int = 0, noise: bool = True) -> Network:
    """Distances of sigma 2 mm along both axes and both diagonals of a grid of `size`² points.

    Three corners are fixed, and the other points start about 5 cm off.
    """
    if size < 2:
        raise InputError(f"a grid needs at least 2 points a side, not {size}")
    random, sigma = np.random.default_rng([seed, 1]), 0.002
    true = grid_points(size, seed)
    starts = true + random.normal(0, 0.05, true.shape)
    corners = [0, size - 1, size * (size - 1)]
    starts[corners] = true[corners]
    names = [f"{row}-{column}" for row in range(size) for column in range(size)]
    points = {
        name: Point(name, x, y, fixed="xy") if k in corners else Point(name, x, y, adjusted="xy")
        for k, (name, (x, y)) in enumerate(zip(names, starts.tolist(), strict=True))
    }
    at = np.arange(size * size).reshape(size, size)
    neighbours = [(at[:-1], at[1:]), (at[:, :-1], at[:, 1:])]  # along the axes
    neighbours += [(at[:-1, :-1], at[1:, 1:]), (at[:-1, 1:], at[1:, :-1])]  # and the diagonals
    pairs = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in neighbours])
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    lengths = np.linalg.norm(true[pairs[:, 1]] - true[pairs[:, 0]], axis=1)
    lengths += noise * random.normal(0, sigma, len(pairs))
    observations = [
        Observation("distance", (names[a], names[b]), length, sigma)
        for (a, b), length in zip(pairs.tolist(), lengths.tolist(), strict=True)
    ]
    description = f"A generated grid of {size} by {size} points; not a real survey."
    return Network(points, observations, description=description, sigma_apriori=1.0)
