"""A generated total-station network in 3D, and its covariance in plain NumPy."""

import itertools

import numpy as np

import jadjust as ja

SIGMAS = {"direction": 5e-6, "z-angle": 8e-6, "s-distance": 1e-3}


class Survey:
    """Fixed stations that each sight the next one, and every new point."""

    def __init__(self, stations, targets, seed=0):
        random = np.random.default_rng(seed)
        self.stations = [f"S{k}" for k in range(stations)]
        self.targets = [f"T{k}" for k in range(targets)]
        self.places = {
            name: random.uniform((0, 0, 0), (400, 400, 40)) for name in self.stations + self.targets
        }
        self.sights = [
            (station, target)
            for station, backsight in itertools.pairwise([*self.stations, "S0"])
            for target in (backsight, *self.targets)
        ]

    def network(self):
        network = ja.Network()
        for name, place in self.places.items():
            network.add_point(name, *place, **{"adj" if name in self.targets else "fix": "xyz"})
        for ends in self.sights:
            for kind, sigma in SIGMAS.items():
                network.observe(kind, *ends, sigma=sigma)
        return network

    def whitened(self):
        """(sights, kinds, unknowns): the targets' coordinates, then the orientations."""
        first = 3 * len(self.targets)
        rows = np.zeros((len(self.sights), 3, first + len(self.stations)))
        for row, (station, target) in zip(rows, self.sights, strict=True):
            row[0, first + self.stations.index(station)] = -1
            if target in self.targets:
                x, y, z = line = self.places[target] - self.places[station]
                flat, slope, at = np.hypot(x, y), np.linalg.norm(line), self.targets.index(target)
                row[:, 3 * at : 3 * at + 3] = [
                    np.array([-y, x, 0]) / flat**2,
                    np.array([x * z / flat, y * z / flat, -flat]) / slope**2,
                    line / slope,
                ]
        return rows / np.array([*SIGMAS.values()])[:, None]

    def figure(self, counts, criterion="A"):
        """The criterion for the repetitions of each sight, on the last axis of `counts`."""
        rows, size = self.whitened(), 3 * len(self.targets)
        normal = np.tensordot(counts, np.einsum("nki,nkj->nij", rows, rows), 1)
        covariance = np.linalg.inv(normal)[..., :size, :size]
        if criterion == "D":
            return np.exp(np.linalg.slogdet(covariance)[1] / (2 * size))
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        squares = variances.reshape(*variances.shape[:-1], -1, 3).sum(-1)
        return np.sqrt(squares.max(-1) if criterion == "worst" else squares.mean(-1))
