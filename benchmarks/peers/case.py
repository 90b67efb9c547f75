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
    def _residuals(self) -> np.ndarray:
        return np.asarray(ja.solve(self.problem, self.start).residuals)

    def linearize(self, x: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([x, self.known])
        residuals, design = np.empty(len(observed)), np.zeros((len(observed), len(values)))
        for (kind, rows, indices, constants), places in zip(self.groups, self._places, strict=True):
            predicted, partials = _equation(kind, values[indices.T], *constants)
            difference = predicted - observed[rows]
            if kind == "direction":
                difference = (difference + np.pi) % (2 * np.pi) - np.pi
            residuals[rows] = difference
            design.ravel()[places] = partials
        return residuals, design[:, : len(x)]

    def members(self, count: int, own_weights: bool, outlier: float = 0.0) -> tuple[Any, Any]:
        """Simulated observations and sigmas. Own sigmas lie between half and twice the usual."""
        sigma, residuals = self.problem.sigma, self._residuals
        random = np.random.default_rng(1)
        noise = random.normal(size=(count, len(sigma)))
        noise[np.arange(count), random.integers(len(sigma), size=count)] += outlier
        if own_weights:
            sigma = sigma * 2 ** random.uniform(-1, 1, noise.shape)
        return self.problem.observed + residuals + sigma * noise, sigma


def _equation(kind: str, p: np.ndarray, *constants: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    if kind in ("distance", "direction"):
        dx, dy = p[2] - p[0], p[3] - p[1]
        square = dx * dx + dy * dy
        if kind == "distance":
            length = np.sqrt(square)
            ex, ey = dx / length, dy / length
            return length, [-ex, -ey, ex, ey]
        ex, ey = -constants[0] * dy / square, constants[0] * dx / square
        return constants[0] * np.arctan2(dy, dx) - p[4], [-ex, -ey, ex, ey, -np.ones_like(dx)]
    dx, dy, dz = p[3] - p[0], p[4] - p[1], p[5] - p[2] + constants[0]
    level = np.hypot(dx, dy)
    square = level * level + dz * dz
    if kind == "slope_distance":
        value = np.sqrt(square)
        ex, ey, ez = dx / value, dy / value, dz / value
    else:
        face = constants[1]
        value = (1 - face) * np.pi + face * np.arctan2(level, dz)
        ex, ey, ez = np.array([dz * dx / level, dz * dy / level, -level]) * face / square
    return value, [-ex, -ey, -ez, ex, ey, ez]
