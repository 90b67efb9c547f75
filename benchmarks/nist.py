"""NIST's 27 nonlinear regression problems from both starts, with default settings.

    python benchmarks/nist.py [NAME ...]

Prints the certified digits reached, in the parameters and in their standard deviations.
"""

import argparse
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jadjust as ja

SHARED = Path(os.environ.get("JADJUST_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def _saturation(b: Any, x: Any) -> Any:
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b: Any, x: Any) -> Any:
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _peaks(b: Any, x: Any) -> Any:
    peaks = (b[k] * jnp.exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


def _decays(b: Any, x: Any) -> Any:
    return sum(b[k] * jnp.exp(-b[k + 1] * x) for k in (0, 2, 4))


def _rational(b: Any, x: Any) -> Any:
    degree = len(b) // 2
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _cycles(b: Any, x: Any) -> Any:
    turns = {1: 2 * np.pi * x / 12, 4: 2 * np.pi * x / b[3], 7: 2 * np.pi * x / b[6]}
    return b[0] + sum(b[k] * jnp.cos(t) + b[k + 1] * jnp.sin(t) for k, t in turns.items())


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, t: b[0] - b[1] * x * jnp.exp(-b[2] * t),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}


class Case(NamedTuple):
    problem: Any
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def read_case(name: str, shared: Path = SHARED) -> Case:
    lines = (shared / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split()[2:] for line in lines[:60] if re.match(r"\s*b\d+ =", line)]
    table, data = np.array(rows, float).T, np.loadtxt(lines[60:]).T
    # NIST states this one model for the logarithm of the response.
    observed = np.log(data[0]) if name == "Nelson" else data[0]
    return Case(ja.Problem(MODELS[name], observed, args=tuple(data[1:])), table[:2], *table[2:])


def digits(found: Any, certified: np.ndarray) -> float:
    """The digits of the worst entry. NIST certifies 11."""
    error = np.max(abs(np.asarray(found) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    names = parser.parse_args().names or list(MODELS)
    warnings.simplefilter("ignore", ja.NotConvergedWarning)
    linearizers = {"Autodiff": ja.Autodiff(), "Secant": ja.Secant()}
    reached: dict[str, list[tuple[float, float, int]]] = {label: [] for label in linearizers}
    print(f"{'':17}" + "".join(f"{label:<46}" for label in linearizers))
    print("problem   start" + f"  digits  in sigma  iterations  {'status':<14}" * 2)
    for name in names:
        case = read_case(name)
        for number, start in enumerate(case.starts, 1):
            line = f"{name:<10}{number:>5}"
            for label, linearizer in linearizers.items():
                fit = ja.solve(case.problem, start, linearizer=linearizer)
                sigmas = np.sqrt(fit.variances(aposteriori=True))
                found = digits(fit.params, case.certified), digits(sigmas, case.deviations)
                reached[label].append((found[0] * bool(fit.converged), found[1], fit.iterations))
                line += f"{found[0]:8.1f}{found[1]:10.1f}{int(fit.iterations):12}"
                line += f"  {ja.Status(int(fit.status)).label:<14}"
            print(line.rstrip(), flush=True)
    for label, rows in reached.items():
        params, sigmas, iterations = np.array(rows).T
        print(
            f"{label}: of {len(rows)} starts, {(params >= 6).sum()} converge to 6 digits and "
            f"{(params >= 4).sum()} to 4; {(sigmas >= 4).sum()} have sigmas to 4 digits; "
            f"median {np.median(iterations):.0f} iterations, most {iterations.max():.0f}"
        )


if __name__ == "__main__":
    main()
