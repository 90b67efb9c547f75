"""A network as plain arrays, with its analytic Jacobian in NumPy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import jadjust as ja

KINDS = ("distance", "direction", "slope_distance", "zenith_angle")


@dataclass
class Case:
    name: str
    problem: Any
    start: np.ndarray

    @cached_property
    def groups(self) -> list[tuple[str, np.ndarray, np.ndarray, list[np.ndarray]]]:
        """For each kind: its name, rows, indices and constants."""
        structure = self.problem.structure
        parts = (structure.functions, structure.rows, structure.indices, self.problem.constants)
        return [(f.__name__, r[:, 0], i, list(c)) for f, r, i, c in zip(*parts, strict=True)]

    @cached_property
    def known(self) -> np.ndarray:
        return np.asarray(self.problem.args[0])

    @cached_property
    def datum(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows that hold the datum as extra observations, and their origin."""
        if self.problem.datum is None:
            return np.zeros((0, len(self.start))), self.start
        return 1e3 * self.problem.datum.matrix, self.problem.datum.origin

    @cached_property
    def _places(self) -> list[np.ndarray]:
        width = len(self.start) + len(self.known)
        return [(rows[:, None] * width + indices).T for _, rows, indices, _ in self.groups]

    @cached_property
    def _fit(self) -> ja.Fit:
        return ja.solve(self.problem, self.start)

    @property
    def solution(self) -> np.ndarray:
        return np.asarray(self._fit.params)

    def linearize(self, x: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([x, self.known])
        residuals, design = np.empty(len(observed)), np.zeros((len(observed), len(values)))
        for (kind, rows, indices, constants), places in zip(self.groups, self._places, strict=True):
            ends, axes = values[indices.T], indices.shape[1] // 2
            line = np.concatenate([ends[axes : 2 * axes] - ends[:axes], -ends[2 * axes :]])
            difference = along_line(kind, line, *constants) - observed[rows]
            if kind == "direction":
                difference = (difference + np.pi) % (2 * np.pi) - np.pi
            residuals[rows] = difference
            design.ravel()[places] = np.concatenate([-line[:axes], line[:axes], -line[axes:]])
        return residuals, design[:, : len(x)]

    def members(self, count: int, own_weights: bool, outlier: float = 0.0) -> tuple[Any, Any]:
        """Simulated observations and sigmas. Own sigmas lie between half and twice the usual."""
        sigma, residuals = self.problem.sigma, np.asarray(self._fit.residuals)
        random = np.random.default_rng(1)
        noise = random.normal(size=(count, len(sigma)))
        noise[np.arange(count), random.integers(len(sigma), size=count)] += outlier
        if own_weights:
            sigma = sigma * 2 ** random.uniform(-1, 1, noise.shape)
        return self.problem.observed + residuals + sigma * noise, sigma


def along_line(kind: str, line: np.ndarray, *constants: np.ndarray) -> np.ndarray:
    """The prediction from the coordinate differences, and then minus any orientation.

    These are overwritten with the derivatives for them.
    """
    dx, dy = line[0], line[1]
    square = dx * dx
    square += dy * dy
    if kind == "distance":
        line /= np.sqrt(square, out=square)
        return square
    if kind == "direction":
        value, scale = constants[0] * np.arctan2(dy, dx) + line[2], constants[0] / square
        line[0], line[1], line[2] = -dy * scale, dx * scale, 1.0
        return value
    line[2] += constants[0]
    dz, whole = line[2], square + line[2] ** 2
    if kind == "slope_distance":
        line /= np.sqrt(whole, out=whole)
        return whole
    face, level = constants[1], np.sqrt(square)
    value, scale = (1 - face) * np.pi + face * np.arctan2(level, dz), face / whole
    line[:2] *= dz * scale / level
    line[2] = -level * scale
    return value
