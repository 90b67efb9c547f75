"""Pope's test, LTS and MM against NumPy and R's robustbase, on one core.

python benchmarks/estimators.py
"""

import os
import time
from collections.abc import Iterator
from functools import partial

# Before NumPy and JAX count the cores.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np  # noqa: E402
from batch import batch_size, cases, jadjust_run, label, timed  # noqa: E402
from peers import subsets  # noqa: E402
from peers.case import Case  # noqa: E402
from peers.vectorised import Vectorised  # noqa: E402

import jadjust as ja  # noqa: E402
from jadjust.engine.reliability import tau_critical  # noqa: E402

SEARCHED = 128  # members
# In sigmas of the adjusted observations: beyond this, two results are different solutions.
SAME = 0.02
HEADER = (
    "| Problem | Estimator | jadjust, ms | NumPy | robustbase | Fastest peer / jadjust | "
    "Compiling, s | Same result as NumPy, as robustbase, % | jadjust's sum as low as theirs, % |\n"
    "|---|---|--:|--:|--:|--:|--:|--:|--:|"
)


def line(
    name: str,
    estimator: str,
    ours: tuple[float, float],
    peers: list[float | None],
    *shares: list[float],
) -> str:
    times = " | ".join("" if one is None else f"{one:.3g}" for one in (ours[0], *peers))
    ratio = min(one for one in peers if one is not None) / ours[0]
    percents = " | ".join(", ".join(f"{100 * one:.0f}" for one in some) for some in shares)
    return f"| {name} | `{estimator}` | {times} | {ratio:.2g} | {ours[1]:.0f} | {percents} |"


def tau(case: Case) -> str:
    model, observed = Vectorised(case), case.members(batch_size(case, 2.4e6), False, 8.0)[0]
    each, compiling, fits = jadjust_run(
        case, observed, case.problem.sigma, robust=ja.estimator("tau")
    )
    dofs = range(len(case.problem.observed) - np.linalg.matrix_rank(model.design), 0, -1)
    limits = np.nan_to_num([tau_critical(dof) / dof**0.5 for dof in dofs], nan=np.inf)
    runs = [
        timed(partial(model.snooping, observed, limits), 0.2)
        for _ in model.solvers("snooping", observed, None)
    ]
    misses = abs((runs[0][2] - np.asarray(fits.params)) @ model.design.T).max(1)
    theirs = 1e3 * min(run[0] for run in runs) / len(observed)
    return line(
        label(case), "tau", (each / 1e3, compiling), [theirs, None], [np.mean(misses < SAME)], []
    )


def regression(count: int, size: int) -> tuple[Case, np.ndarray, np.ndarray, np.ndarray]:
    """A fifth of the observations lie at leverage points, 30 sigmas off."""
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(count), random.normal(size=(count, size - 1))])
    design[: count // 5, -1] += 10
    observed = random.normal(size=(SEARCHED, count)) + 30 * (np.arange(count) < count // 5)
    problem = ja.Problem(lambda x, a: a @ x, np.zeros(count), args=(design,))
    return Case("regression", problem, np.zeros(size)), observed, design, observed


def network(case: Case) -> tuple[Case, np.ndarray, np.ndarray, np.ndarray]:
    """The peers get it linearized, which spares them the model."""
    case.start, sigma = case.solution, case.problem.sigma
    exact, design = case.linearize(case.start, np.zeros(len(sigma)))
    observed = case.members(SEARCHED, False, 8.0)[0]
    return case, observed, design / sigma[:, None], (observed - exact) / sigma


def searches(
    case: Case, observed: np.ndarray, design: np.ndarray, white: np.ndarray
) -> Iterator[str]:
    peer = subsets.Subsets(design)
    for name in ("lts", "mm"):
        each, compiling, fits = jadjust_run(
            case, observed, case.problem.sigma, robust=ja.estimator(name)
        )
        ours, begin = np.asarray(fits.params) - case.start, time.perf_counter()
        with np.errstate(all="ignore"):
            found = getattr(peer, name)(white)
        results = [(time.perf_counter() - begin, found), subsets.robustbase(name, design, white)]
        others = [params for _, params in filter(None, results)]
        same = [np.mean(abs((ours - one) @ design.T).max(1) < SAME) for one in others]
        own, *sums = (peer.trimmed(one @ design.T - white)[0] for one in (ours, *others))
        as_low = [np.mean(own <= one * 1.001) for one in sums if name == "lts"]
        peers = [one and 1e3 * one[0] / len(white) for one in results]
        yield line(label(case), name, (each / 1e3, compiling), peers, same, as_low)


def table() -> str:
    lines = [HEADER, *map(tau, cases(["g=5", "g=10", "jezerka"]))]
    for problem in (regression(100, 3), regression(1000, 5), *map(network, cases(["g=4"]))):
        lines += searches(*problem)
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
