"""Two small linear problems whose theory is known, and a study of the first."""

import itertools

import numpy as np

import jadjust as ja

PAIRS = list(itertools.combinations(range(5), 2))
DESIGN = np.array([np.eye(5)[b] - np.eye(5)[a] for a, b in PAIRS])[:, 1:]
SIGMA = np.array([1.96e-3 if b - a in (1, 4) else 2.53e-3 for a, b in PAIRS])

CORRELATED_DESIGN = np.array(
    [[1, 0, 0], [-1, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1], [-1, 0, 1]], float
)
COVARIANCE = np.array(
    [
        [5.5, 3.7, 0.3, -3.2, -0.5, 0.1],
        [3.7, 3.9, 0, -0.8, -0.6, -0.7],
        [0.3, 0, 0.8, -1.4, 0.1, 0.8],
        [-3.2, -0.8, -1.4, 5.4, -0.3, -2.1],
        [-0.5, -0.6, 0.1, -0.3, 0.2, 0.3],
        [0.1, -0.7, 0.8, -2.1, 0.3, 1.4],
    ]
)
USUAL = {"estimators": ["ls", "snooping"], "outliers": [0, 1, 2], "trials": 3000, "seed": 7}


def linear(heights, design):
    return design @ heights


def ring():
    return ja.Problem(linear, np.zeros(10), SIGMA, args=(DESIGN,))


def correlated():
    return ja.Problem(linear, np.zeros(6), covariance=COVARIANCE, args=(CORRELATED_DESIGN,))


def study(**options):
    return ja.study(ring(), np.zeros(4), **USUAL | {"chunk": 500} | options)


class Interrupted(Exception):
    pass


def interrupt_after(trials):
    def progress(done):
        if done > trials:
            raise Interrupted

    return progress


def assert_same(found, expected, path="study"):
    """Counts must be equal, and figures equal to rounding."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        for key in expected:
            assert_same(found[key], expected[key], f"{path}.{key}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{path}[{index}]")
    elif isinstance(expected, float):
        assert abs(found - expected) <= 1e-9 * abs(expected) + 1e-12, (path, found, expected)
    else:
        assert found == expected, (path, found, expected)
