"""The accuracy and the speed of the four forms of sequential adjustment.

    python benchmarks/sequential.py [--sides 5 10]

Accuracy is the largest error of the covariance, relative to its largest entry, on the generated
grid of 5 by 5 points, against an SVD of the same equations. Speed is the time for one observation
of a grid's linearized equations, after compilation.
"""

import argparse
import time
import warnings
from collections.abc import Sequence

import numpy as np
from jax import Array

import jadjust as ja
from jadjust.engine.quality.defect import design_matrix
from jadjust.linalg.updates import FORMS, Method
from jadjust.network.generate import grid_network

PRIORS = (1e0, 1e6, 1e10, 1e16)


def linear(x: Array, design: Array) -> Array:
    return design @ x


def equations(side: int) -> tuple[ja.Problem, np.ndarray]:
    """A grid's linearized problem, and its design matrix over the sigmas."""
    problem, start = grid_network(side).problem()
    rows, columns, values = design_matrix(problem, start)
    design = np.zeros((len(problem.observed), len(start)))
    np.add.at(design, (rows, columns), values)
    noise = problem.sigma * np.random.default_rng(0).normal(size=len(design))
    return ja.Problem(linear, noise, problem.sigma, args=(design,)), design / problem.sigma[:, None]


def error(method: Method, prior: float) -> str:
    problem, design = equations(5)
    _, sizes, axes = np.linalg.svd(design, full_matrices=False)
    right = axes.T / (sizes**2 + 1 / prior) @ axes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ja.NotConvergedWarning)
        state = ja.sequential(problem, np.zeros(len(right)), method=method, prior_variance=prior)
    if not state.positive_definite:
        return "reports failure"
    return f"{np.abs(state.covariance() - right).max() / right.max():.0e}"


def microseconds(method: Method, side: int) -> str:
    problem, design = equations(side)
    state = ja.sequential(problem, np.zeros(design.shape[1]), method=method, prior_variance=1.0)
    seconds = []
    for _ in range(7):
        began = time.perf_counter()
        state.update(problem)
        seconds.append(time.perf_counter() - began)
    return f"{1e6 * min(seconds) / len(design):.0f}"


def table(sides: Sequence[int] = (5, 10, 16)) -> str:
    """The Markdown table."""
    header = ["Form", *(f"Error, prior {prior:.0e}" for prior in PRIORS)]
    header += [f"µs, {2 * side**2 - 6} unknowns" for side in sides]
    rows = [
        [f"`{m}`", *(error(m, prior) for prior in PRIORS), *(microseconds(m, s) for s in sides)]
        for m in FORMS
    ]
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sides", type=int, nargs="+", default=[5, 10, 16])
    print(table(parser.parse_args().sides))
