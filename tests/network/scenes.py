"""Surveys of points whose true places are known. The formulas work in east, north and up."""

import math

import numpy as np

from jadjust.frame import Frame
from jadjust.network.network import Network
from jadjust.network.starts import start_coordinates

ANGLE_SIGMA, LENGTH_SIGMA = 1e-5, 0.002


class Scene:
    """`places` are (east, north) or (east, north, up). Only `known` points get coordinates."""

    def __init__(self, places, known="", frame=None, seed=0):
        self.random = np.random.default_rng(seed)
        self.network = Network(frame=frame or Frame())
        self.places = {name: np.array([*place, 0.0][:3]) for name, place in places.items()}
        self.truth = {}
        for name, place in places.items():
            axes = "xyz"[: len(place)]
            self.truth[name] = dict(zip(axes, self.in_file(self.places[name]), strict=False))
            if name in known:
                self.network.add_point(name, **self.truth[name], fix=axes)
            else:
                self.network.add_point(name, adj=axes)

    def in_file(self, vector):
        east, north, up = vector
        along = {"n": north, "s": -north, "e": east, "w": -east}
        return [along[letter] for letter in self.network.frame.axes] + [up]

    def azimuth(self, a, b):
        east, north, _ = self.places[b] - self.places[a]
        return math.atan2(east, north) * (1 if self.network.frame.clockwise else -1)

    def observe(self, kind, *lines, from_dh=0.0, to_dh=0.0, face=1):
        """Each line is a sequence of names, such as "AB". Directions of one call share a set."""
        setup, zero = len(self.network.observations), self.random.uniform(0, 6)
        for a, b, *rest in lines:
            east, north, up = self.places[b] - self.places[a] + (0, 0, to_dh - from_dh)
            level = math.hypot(east, north)
            if kind == "vec":
                for axis, value in zip("xyz", self.in_file((east, north, up)), strict=True):
                    self.add("d" + axis, (a, b), value, LENGTH_SIGMA)
                continue
            value = {
                "distance": level,
                "s-distance": math.hypot(level, up),
                "dh": up,
                "z-angle": face * math.atan2(level, up),
                "azimuth": self.azimuth(a, b),
                "direction": self.azimuth(a, b) - zero,
                "angle": self.azimuth(a, (rest or [b])[0]) - self.azimuth(a, b),
            }[kind]
            length = kind in ("distance", "s-distance", "dh")
            self.add(
                kind,
                (a, b, *rest),
                value if length else value % math.tau,
                LENGTH_SIGMA if length else ANGLE_SIGMA,
                setup=setup if kind == "direction" else None,
                from_dh=from_dh,
                to_dh=to_dh,
            )
        return self

    def add(self, kind, points, value, sigma, **options):
        noisy = value + self.random.normal(0, sigma)
        noisy = abs(noisy) if "distance" in kind else noisy
        self.network.observe(kind, *points, value=noisy, sigma=sigma, **options)

    def station(self, name, targets, *kinds, **options):
        for kind in kinds or ("direction", "distance"):
            self.observe(kind, *[(name, target) for target in targets], **options)
        return self

    def errors(self, starts=None):
        """Each point's largest error; infinite if a coordinate is absent."""
        starts = starts or start_coordinates(self.network)
        return {
            name: max(abs(starts[name].get(axis, math.inf) - true[axis]) for axis in true)
            for name, true in self.truth.items()
        }

    def worst(self):
        return max(self.errors().values())


def lattice(size, kinds, known=None, jitter=40.0, seed=0, columns=None):
    """Stations 200 m apart that sight their eight neighbours. Three corners are known."""
    random, columns = np.random.default_rng(seed), columns or size
    cells = [(row, column) for row in range(size) for column in range(columns)]
    places = {str(c): 200.0 * np.array(c) + random.uniform(-jitter, jitter, 2) for c in cells}
    known = known or [(0, 0), (0, columns - 1), (size - 1, 0)]
    scene = Scene(places, [str(cell) for cell in known], seed=seed)
    for row, column in cells:
        around = [(row + i, column + j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
        for kind in kinds:
            targets = [str(c) for c in around if kind == "direction" or c > (row, column)]
            scene.station(str((row, column)), [t for t in targets if t in places], kind)
    return scene


def corridor(stations, seed=0):
    """Free stations along a curve, each sighting six marks; only the end marks are known."""
    random = np.random.default_rng(seed)

    def along(metres, offset):
        return metres + random.uniform(-9, 9), 500 * math.sin(metres / 900) + offset

    marks = {f"m{k}": along(30 * k, 12 * (-1) ** k) for k in range(2 * stations + 4)}
    setups = {f"s{k}": along(60 * k + 75, 0) for k in range(stations)}
    scene = Scene(marks | setups, ["m0", f"m{2 * stations + 3}"], seed=seed)
    for k in range(stations):
        scene.station(f"s{k}", [f"m{2 * k + i}" for i in range(6)])
    return scene


def cloud(count, seed=0, known=4, neighbours=9):
    """Points in a box, with slope distances to their nearest neighbours and nothing else."""
    places = np.random.default_rng(seed).uniform(0, 40 * count ** (1 / 3), (count, 3))
    scene = Scene({str(k): p for k, p in enumerate(places)}, list(map(str, range(known))))
    nearest = np.argsort(np.linalg.norm(places[:, None] - places[None], axis=2), axis=1)
    lines = {tuple(sorted((a, b))) for a in range(count) for b in nearest[a, 1 : neighbours + 1]}
    return scene.observe("s-distance", *[(str(a), str(b)) for a, b in sorted(lines)])
