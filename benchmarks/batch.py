"""Batches against NumPy, Ceres, Optimistix, SciPy and plain vmap, each on one core.

python benchmarks/batch.py [--only g=3,g=5] [--parts plain,robust,cores]
"""

import argparse
import contextlib
import importlib.util
import json
import math
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

SHARED = Path(os.environ.get("JADJUST_SHARED", Path(__file__).parents[2] / "shared"))
PUBLIC = {
    "jezerka": "jezerka-dir",
    "talapkova": "ctu-2021-talapkova",
    "tunnel": "ctu-2020-barta-phase_1-1TK",
    "railway": "railway-survey-with-approximate-xy",
}
PARTS = ("plain", "robust", "cores")
ROBUST = ("qdf", "huber", "snooping")
NETWORKS = ["g=3", "g=5", "g=10", "jezerka", "talapkova", "tunnel"]
# A call this long is not repeated for a peer that compiles nothing.
LONG_CALL = 2.0
RARE_FAILURE = 0.02


def cases(only: list[str]) -> Iterator[Any]:
    from peers.case import Case

    import jadjust as ja
    from jadjust.network.generate import grid_network

    for name in only:
        if name.startswith("g="):
            yield Case(name, *grid_network(int(name[2:])).problem())
        elif (path := SHARED / "networks" / f"{PUBLIC[name]}.gkf").exists():
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                case = Case(name, *ja.read(path).problem())
            yield case
        else:
            print(f"skipping {name}: {path} is absent", file=sys.stderr)


def timed(run: Callable[[], Any], seconds: float = 1.5) -> tuple[float, float, Any]:
    """The best time of repeated calls, what the first call took beyond that, and the result."""
    import jax

    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < seconds and len(times) < 12):
        begin = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - begin)
    return min(times), times[0] - min(times), result


def label(case: Any) -> str:
    return f"{case.name} ({len(case.problem.observed)} × {len(case.start)})"


def batch_size(case: Any, values: float) -> int:
    return 2 ** int(values / len(case.problem.observed)).bit_length() // 2


def jadjust_run(case: Any, observed: Any, sigma: Any, **options: Any) -> tuple[float, float, Any]:
    import jadjust as ja

    best, compiling, fits = timed(
        lambda: ja.solve_batch(case.problem, case.start, observed=observed, sigma=sigma, **options)
    )
    # Where snooping leaves a point barely determined, jadjust reports a failure, as `solve` does.
    if (~fits.converged).mean() > (RARE_FAILURE if options.get("robust") else 0):
        raise SystemExit(f"jadjust did not converge on {case.name}")
    return 1e6 * best / len(observed), compiling, fits


def algebra_flops(case: Any, own_weights: bool, iterations: float) -> float | None:
    """Of the factor and the solves alone, without padding and without the model."""
    import numpy as np

    from jadjust.engine.problem.parameters import ParameterLayout
    from jadjust.engine.problem.plan import analyse

    if not own_weights:
        return 2 * len(case.start) ** 2 * iterations if len(case.start) <= 1000 else None
    if (lanes := analyse(case.problem, ParameterLayout.of(case.start)).lanes) is None:
        return None
    schedules = lanes.factor_schedule, lanes.solve_schedule
    factor, solve = (np.count_nonzero(steps[:, 2::2]) for steps in schedules)
    return 2 * (int(factor) + iterations * int(solve))


def peak_flops() -> float:
    """The better of XLA's and BLAS's float64 matrix product."""
    import jax
    import numpy as np

    matrix = np.random.default_rng(0).normal(size=(768, 768))
    on_device, product = jax.device_put(matrix), jax.jit(jax.numpy.matmul)
    runs = (lambda: matrix @ matrix, lambda: product(on_device, on_device))
    return 2 * len(matrix) ** 3 / min(timed(run)[0] for run in runs)


def other_peers(case: Any) -> dict[str, Callable[..., Any]]:
    from peers import loops, vmapped

    peers = {
        "NumPy loop": partial(loops.numpy_loop, case),
        "SciPy": partial(loops.scipy_loop, case),
    }
    if importlib.util.find_spec("optimistix"):
        return peers | {"Optimistix": vmapped.optimistix_solver(case)}
    return dict(peers)


def across(
    model: Any, job: str, observed: Any, sigma: Any, fits: Any, count: int
) -> tuple[float, int]:
    """The best time of NumPy across the batch, and how many of its members differ for a reason."""
    import numpy as np
    from peers.agreement import check

    best, few = math.inf, (observed[:count], sigma[:count] if job == "own" else None)
    for solve in model.solvers(job, *few):
        begin = time.perf_counter()
        with np.errstate(all="ignore"):  # the check finds a member that has diverged
            params = solve()
            first = time.perf_counter() - begin
            best = min(best, first if first > LONG_CALL else timed(solve, 0.2)[0])
    return 1e6 * best / len(params), check(model, "NumPy", params, fits, observed, job)


def plain(model: Any, job: str) -> dict[str, Any]:
    from peers import ceres
    from peers.agreement import check

    import jadjust as ja

    case = model.case
    observed, sigma = case.members(batch_size(case, 8e6), job == "own")
    row: dict[str, Any] = {"members": len(observed)}
    row["jadjust"], row["compile"], fits = jadjust_run(case, observed, sigma)
    row["flops"] = algebra_flops(case, job == "own", float(fits.iterations.mean()))
    row["secant"], _, secant = jadjust_run(case, observed, sigma, linearizer=ja.Secant())
    check(model, "Secant", secant.params[:200], fits, observed, job)
    peers = {f"Ceres, {name}": solver for name, solver in ceres.solvers(case).items()}
    count = max(8, batch_size(case, 1.2e4))
    few = observed[:count], sigma[:count] if job == "own" else sigma
    ours = partial(ja.solve_batch, case.problem, case.start, observed=observed, sigma=sigma)
    rivals = {
        "jadjust": (ours, len(observed)),
        "secant": (partial(ours, linearizer=ja.Secant()), len(observed)),
    }
    for name, solver in (peers | other_peers(case)).items():
        best, _, params = timed(partial(solver, *few), 0.3)
        check(model, name, params, fits, observed, job)
        short = name.split(",")[0]
        if 1e6 * best / count < row.get(short, math.inf):
            row[short] = 1e6 * best / count
            if short == "Ceres":
                rivals[short] = partial(solver, *few), count
    # The speed of a shared machine drifts, so the sides of each ratio also take turns.
    many = batch_size(case, 4e5 if job == "own" else 4e6)
    for _ in range(2):
        for name, (run, members) in rivals.items():
            row[name] = min(row[name], 1e6 * timed(run, 0.3)[0] / members)
        best = across(model, job, observed, sigma, fits, many)[0]
        row["NumPy batch"] = min(row.get("NumPy batch", math.inf), best)
    return row


def robust(model: Any, name: str) -> dict[str, Any]:
    import numpy as np
    from peers import loops, vmapped
    from peers.agreement import check

    import jadjust as ja

    case, settings = model.case, ja.estimator(name)
    observed, sigma = case.members(batch_size(case, 6e5 if name == "qdf" else 2.4e6), False, 8.0)
    row: dict[str, Any] = {"members": len(observed)}
    row["jadjust"], row["compile"], fits = jadjust_run(case, observed, sigma, robust=settings)
    row["reweightings"] = float(np.mean(fits.reweightings))
    passes = 3.0 + np.asarray(fits.reweightings)

    def to_mean(count: int) -> float:
        """A peer runs only the first members, so its time is scaled to the batch's passes."""
        return 1.0 if name == "huber" else passes.mean() / passes[:count].mean()

    few, differ = observed[: max(8, batch_size(case, 2.5e3))], 0
    mapped = vmapped.robust_solver(case, *loops.ESTIMATORS[name])
    for peer, run in (
        ("NumPy loop", lambda: loops.numpy_robust(case, few, name)),
        ("vmap", lambda: mapped(few)),
    ):
        best, _, params = timed(run, 0.3)
        differ += check(model, peer, params, fits, observed, name)
        row[peer] = 1e6 * best / len(few) * to_mean(len(few))
    many = max(16, batch_size(case, 1e4 if name == "qdf" else 6e5))
    best, more = across(model, name, observed, sigma, fits, many)
    row["NumPy batch"], row["differ"] = (
        best * to_mean(many),
        (differ + more) / (2 * len(few) + many),
    )
    again = jadjust_run(case, observed, sigma, robust=settings)[0]
    return row | {"jadjust": min(row["jadjust"], again)}


def keep_to_cores(count: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def use_cores(cores: list[int]) -> None:
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


def gain(case: Any, observed: Any, sigma: Any, **options: Any) -> float:
    """One core and two take turns, since the speed of a shared machine drifts."""
    import jadjust as ja

    both, best = sorted(os.sched_getaffinity(0)), {1: math.inf, 2: math.inf}
    for count in (1, 2) * 7:
        use_cores(both[:count])
        begin = time.perf_counter()
        ja.solve_batch(case.problem, case.start, observed=observed, sigma=sigma, **options)
        best[count] = min(best[count], time.perf_counter() - begin)
    return best[1] / best[2]


def cores(case: Any) -> list[float]:
    from jadjust.engine.robust.estimators import estimator

    outliers = case.members(batch_size(case, 2.4e6), False, outlier=8.0)
    return [
        gain(case, *case.members(batch_size(case, 1.6e7), False)),
        gain(case, *case.members(batch_size(case, 8e6), True)),
        gain(case, *outliers, robust=estimator("huber")),
    ]


def measure(part: str, only: list[str]) -> dict[str, Any]:
    import jax
    from peers.vectorised import Vectorised

    figures: dict[str, Any] = {}
    for case in cases(only):
        print(f"{part}: {case.name}", file=sys.stderr)
        if part == "cores":
            figures[label(case)] = cores(case)
            continue
        run, jobs = (plain, ("shared", "own")) if part == "plain" else (robust, ROBUST)
        figures[label(case)] = {job: run(Vectorised(case), job) for job in jobs}
    return {"device": jax.devices()[0].device_kind, "peak": peak_flops(), "figures": figures}


def in_process(part: str, only: list[str], core_count: int) -> dict[str, Any]:
    """Measure in a new process that has only so many cores, and no compiled programs."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [
        sys.executable,
        __file__,
        "--only",
        ",".join(only),
        "--worker",
        f"{part},{core_count}",
    ]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output)


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{float(f'{value:.3g}'):,.10g}"
        return "absent" if value is None else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def plain_table(figures: dict[str, Any], peak: float) -> str:
    peers, rows = ["NumPy batch", "Ceres", "Optimistix", "SciPy", "NumPy loop"], []
    for weights in ("shared", "own"):
        for name, both in figures.items():
            # Ceres does the same work with either kind of weights, so its better time counts.
            ceres = min((one["Ceres"] for one in both.values() if "Ceres" in one), default=None)
            row = both[weights] | {"Ceres": ceres}
            times, own = [row.get(peer) for peer in peers], row["jadjust"]
            rows.append(
                [name, weights, own, *times, min(filter(None, times)) / own, ceres and ceres / own]
                + [row["secant"] / own, round(row["compile"], 1)]
                + [round(1e8 * row["flops"] / own / peak, 1) if row["flops"] else "–"]
            )
    ratios = ["fastest peer / jadjust", "Ceres / jadjust", "Secant / Autodiff"]
    header = ["network", "weights", "jadjust", *peers, *ratios, "compile, s", "% of peak"]
    return markdown(header, rows)


def robust_table(figures: dict[str, Any]) -> str:
    peers = ["NumPy batch", "NumPy loop", "vmap"]
    rows = [
        [network, f"`{name}`", row["reweightings"], row["jadjust"], *map(row.get, peers)]
        + [min(map(row.get, peers)) / row["jadjust"], round(100 * row["differ"], 1)]
        + [round(row["compile"], 1)]
        for name in ROBUST
        for network, row in ((network, each[name]) for network, each in figures.items())
    ]
    header = ["network", "estimator", "reweightings", "jadjust", *peers]
    return markdown([*header, "fastest peer / jadjust", "differ, %", "compile, s"], rows)


def tables(only: list[str], parts: tuple[str, ...] = PARTS) -> dict[str, str]:
    """A Markdown table for each part. Times are microseconds an adjustment."""
    found = {}
    for part in parts:
        if part == "cores" and len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2:
            found[part] = "Not measured: this needs Linux and two cores."
            continue
        one = in_process(part, only, 2 if part == "cores" else 1)
        if part != "cores":
            found["device"] = f"{one['device']}, {one['peak'] / 1e9:.0f} GFLOP/s a core in float64"
        if part == "cores":
            rows = [[label, *gains] for label, gains in one["figures"].items()]
            found[part] = markdown(["network", "shared weights", "own weights", "`huber`"], rows)
        elif part == "robust":
            found[part] = robust_table(one["figures"])
        else:
            found[part] = plain_table(one["figures"], one["peak"])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default=",".join(NETWORKS))
    parser.add_argument("--parts", default=",".join(PARTS))
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    only = options.only.split(",")
    if options.worker:
        part, core_count = options.worker.split(",")
        keep_to_cores(int(core_count))
        print(json.dumps(measure(part, only)))
        return
    print("Microseconds an adjustment on one core; under `cores`, the gain from a second core.")
    for part, table in tables(only, tuple(options.parts.split(","))).items():
        print(f"\n{part}:\n{table}")


if __name__ == "__main__":
    main()
