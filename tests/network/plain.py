"""A dense NumPy adjustment of directions and distances, independent of the package's own."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np


def linearized(network, result):
    """The design matrix and the rest of the theory, at the result's coordinates."""
    free = [point.id for point in network.points.values() if point.adjusted]
    setups = sorted({o.setup for o in network.observations if o.kind == "direction"})
    design = np.zeros((len(network.observations), 2 * len(free) + len(setups)))
    for row, observation in enumerate(network.observations):
        a, b = (result.points[name] for name in observation.points)
        dx, dy = b.x - a.x, b.y - a.y
        slope = np.array([dx, dy]) / math.hypot(dx, dy)
        if observation.kind == "direction":
            slope = np.array([-dy, dx]) / (dx**2 + dy**2)
            design[row, 2 * len(free) + setups.index(observation.setup)] = -1
        for point, sign in ((a, -1), (b, 1)):
            if point.id in free:
                design[row, 2 * free.index(point.id) :][:2] = sign * slope
    covariance = np.diag([o.sigma**2 for o in network.observations])
    for block in network.correlated:
        covariance[np.ix_(block.rows, block.rows)] = block.covariance
    weight = np.linalg.inv(covariance)
    cofactor = np.linalg.pinv(design.T @ weight @ design, rcond=1e-13)
    residual_cofactor = covariance - design @ cofactor @ design.T
    return SimpleNamespace(
        design=design,
        weight=weight,
        cofactor=cofactor,
        redundancy=np.diag(residual_cofactor @ weight),
        test_cofactor=weight @ residual_cofactor @ weight,
        columns=lambda name: [2 * free.index(name), 2 * free.index(name) + 1],
    )


def with_errors(network, errors):
    """A copy with `errors`, a dict by observation index, added to the values."""
    observations = [
        replace(observation, value=observation.value + errors.get(index, 0.0))
        for index, observation in enumerate(network.observations)
    ]
    return replace(network, observations=observations)


def coordinates(result, names=None):
    return np.array(
        [(result.points[name].x, result.points[name].y) for name in names or result.points]
    )
