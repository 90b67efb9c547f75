"""Batches of networks with hundreds to thousands of points, in units of one Ceres adjustment.

python benchmarks/sizes.py [--only g=20,g=32,railway]
"""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

import batch

NETWORKS = ["g=20", "g=32", "railway"]
# Each job's name in the table, and its members.
JOBS = {
    "shared": ("shared weights", 2048),
    "own": ("own weights", 512),
    "snooping": ("`snooping`", 1024),
    "default": ("`default`", 64),
}
CERES_MEMBERS, PEER_MEMBERS = 16, 64

Figures = dict[str, dict[str, dict[str, float]]]


def measure(only: list[str], with_peers: bool) -> Figures:
    """Microseconds a member. Ceres takes a turn after each job, and its best counts."""
    from peers import ceres
    from peers.agreement import check
    from peers.vectorised import Vectorised

    import jadjust as ja

    ja.keep_compiled()
    figures: Figures = {}
    for case in batch.cases(only):
        rows = figures[batch.label(case)] = {}
        model = Vectorised(case) if with_peers else None
        solvers = [solve for name, solve in ceres.solvers(case).items() if "dense" not in name]
        for job, (_, count) in JOBS.items():
            print(f"sizes: {case.name}, {job}", file=sys.stderr)
            is_plain = job in ("shared", "own")
            observed, sigma = case.members(count, job == "own", 0.0 if is_plain else 8.0)
            robust = None if is_plain else ja.estimator(job)
            best, compiling, fits = batch.jadjust_run(case, observed, sigma, robust=robust)
            row = rows[job] = {"jadjust": best, "compile": compiling}
            row["failed"] = int((~fits.converged).sum())
            print(row, file=sys.stderr)
            if model is None:
                continue
            # The peer tests in the shared geometry, which short sights do not allow.
            if is_plain or (job == "snooping" and case.name.startswith("g=")):
                row["NumPy"] = batch.across(model, job, observed, sigma, fits, PEER_MEMBERS)[0]
            few = case.members(CERES_MEMBERS, True)
            if is_plain:
                few = observed[:CERES_MEMBERS], sigma[:CERES_MEMBERS] if job == "own" else sigma
            for solve in solvers:
                seconds, _, params = batch.timed(partial(solve, *few), 0.5)
                row["Ceres"] = min(row.get("Ceres", float("inf")), 1e6 * seconds / CERES_MEMBERS)
                if is_plain:
                    check(model, "Ceres", params, fits, observed, job)
    return figures


def table(only: list[str] = NETWORKS) -> str:
    """One process on one core, and then one on two, which finds the programs compiled."""
    found = []
    with TemporaryDirectory() as folder:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "XDG_CACHE_HOME": folder}
        for cores in ("1", "2"):
            command = [sys.executable, __file__, "--only", ",".join(only), "--worker", cores]
            found.append(json.loads(subprocess.check_output(command, env=environment)))
    lines = []
    for label, rows in found[0].items():
        ceres = min((row["Ceres"] for row in rows.values() if "Ceres" in row), default=None)
        lines += [
            [label, JOBS[job][0], row["jadjust"] / 1e3, ceres and ceres / 1e3]
            + [ceres and row["jadjust"] / ceres, row["NumPy"] / 1e3 if "NumPy" in row else "–"]
            + [row["jadjust"] / found[1][label][job]["jadjust"], round(row["compile"], 1)]
            + [f"{row['failed']} of {JOBS[job][1]}"]
            for job, row in rows.items()
        ]
    header = ["network", "job", "jadjust, ms", "Ceres, ms", "jadjust / Ceres", "NumPy batch, ms"]
    return batch.markdown([*header, "gain of two cores", "compile, s", "failed"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default=",".join(NETWORKS))
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        batch.keep_to_cores(given.worker)
        print(json.dumps(measure(given.only.split(","), given.worker == 1)))
    else:
        print(table(given.only.split(",")))


if __name__ == "__main__":
    main()
