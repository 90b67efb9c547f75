"""The cost of a value with its gradient, against one solve.

The loss is a sum over the adjusted coordinates of a generated grid network. Its gradient is taken
with respect to every observation, every sigma and the fixed coordinates. Both functions are
compiled before they are timed, and each gradient is checked against a finite difference.
"""

import argparse
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import jadjust as ja
from jadjust.network.generate import grid_network

SIDES = (3, 10, 32)


def measure(side: int, seconds: float = 3.0) -> tuple[int, int, float, float, float]:
    """Observations, unknowns, the two times in seconds, and the gradient's relative error."""
    problem, start = grid_network(side).problem()
    random = np.random.default_rng(0)
    weights = random.normal(size=start.shape)

    def loss(inputs: Any) -> Any:
        observed, sigma, known = inputs
        fit = ja.solve(problem.replace(observed=observed, sigma=sigma, args=(known,)), start)
        return weights @ (fit.params - start)

    inputs = jax.device_put((problem.observed, problem.sigma, problem.args[0]))
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    step = [random.normal(0, 1e-5, part.shape) for part in inputs]
    slope = sum(np.vdot(part, d) for part, d in zip(both(inputs)[1], step, strict=True))
    a, b, c, d = (
        float(value(tuple(part + by * d for part, d in zip(inputs, step, strict=True))))
        for by in (-2, -1, 1, 2)
    )
    error = abs((8 * (c - b) - (d - a)) / 12 / slope - 1)
    if not error < 1e-6:
        raise RuntimeError(f"on the grid of side {side} the gradient is off by {error:.1e}")
    alone, together = _medians((value, both), inputs, seconds)
    return problem.observed.size, start.size, alone, together, error


def _medians(functions: Iterable[Callable[[Any], Any]], inputs: Any, seconds: float) -> list[float]:
    """The functions take turns, so that a busy moment slows them alike."""
    times: dict[Any, list[float]] = {function: [] for function in functions}
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        for function, own in times.items():
            begun = time.perf_counter()
            jax.block_until_ready(function(inputs))
            own.append(time.perf_counter() - begun)
    return [float(np.median(own)) for own in times.values()]


def table(sides: Iterable[int] = SIDES) -> str:
    """Run the grids, and return their figures as a Markdown table."""
    lines = [
        "| g | Observations × unknowns | Solve, ms | Value and gradient, ms | Ratio | Error |",
        "|--:|--:|--:|--:|--:|--:|",
    ]
    for side in sides:
        rows, columns, alone, together, error = measure(side)
        lines.append(
            f"| {side} | {rows:,} × {columns:,} | {1e3 * alone:.3g} | {1e3 * together:.3g} "
            f"| {together / alone:.2f} | {error:.0e} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sides", nargs="*", type=int, metavar="G", help="points on a grid's side")
    print(table(parser.parse_args().sides or SIDES))


if __name__ == "__main__":
    main()
