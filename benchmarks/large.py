"""Whole-process time and memory of `jadjust adjust --json` on large networks.

    python benchmarks/large.py [CASE ...]

Each case is one fresh process with an empty compile cache. It reads the XML file, adjusts,
computes every statistic and writes the JSON file. Needs Linux or macOS.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jadjust as ja
from jadjust.network.generate import grid_network
from jadjust.network.network import Network

SHARED = Path(os.environ.get("JADJUST_SHARED", Path(__file__).resolve().parents[2] / "shared"))
RAILWAY = SHARED / "networks" / "railway-survey.gkf"

_COMMAND = "import sys; from jadjust.cli.main import main; sys.exit(main())"
# A child's peak memory starts at its parent's, so a small process in between does the measuring.
_METER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, peak)
sys.exit(status)
"""


class Measurement(NamedTuple):
    points: int
    observations: int
    iterations: int
    seconds: float
    cpu_seconds: float
    peak_bytes: float


def station_network(targets: int, seed: int = 0) -> Network:
    """One free station sighting four fixed points, and `targets` new ones without start values."""
    random = np.random.default_rng(seed)
    network = Network(description="A generated station; not a real survey.", sigma_apriori=1.0)
    network.add_point("S", adj="xy")
    for k in range(4 + targets):
        length = random.uniform(20, 400)
        bearing = k * math.tau / 4 + 0.3 if k < 4 else random.uniform(0, math.tau)
        name = f"T{k}"
        if k < 4:
            network.add_point(
                name, length * math.cos(bearing), length * math.sin(bearing), fix="xy"
            )
        else:
            network.add_point(name, adj="xy")
        reading = (bearing - 1.0 + random.normal(0, 5e-6)) % math.tau
        network.observe("direction", "S", name, value=reading, sigma=5e-6, setup=0)
        network.observe("distance", "S", name, value=random.normal(length, 0.002), sigma=0.002)
    return network


GENERATED: dict[str, Callable[[], Network]] = {
    "station-2000": partial(station_network, 2000),
    **{f"grid-{g}": partial(grid_network, g) for g in (32, 100, 316)},
}
CASES = ("railway", *GENERATED)


def measure(network: Path, folder: Path) -> Measurement:
    """Adjust a file in a fresh process, with its cache and its output in the empty `folder`."""
    output = folder / "result.json"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(folder)
    command = [sys.executable, "-c", _COMMAND, "adjust", str(network), "--json", str(output)]
    run = subprocess.run(
        [sys.executable, "-c", _METER, *command], env=environment, capture_output=True, text=True
    )
    if run.returncode:
        raise RuntimeError(f"jadjust failed on {network.name}:\n{run.stderr}")
    result = json.loads(output.read_text(encoding="utf-8"))
    observations = result["observations"]
    # A time counts only for the whole network, with statistics that are right.
    redundancy = math.fsum(observation["redundancy"] for observation in observations)
    if result["excluded"] or not math.isclose(redundancy, result["dof"], rel_tol=1e-6):
        raise RuntimeError(
            f"{network.name}: {len(result['excluded'])} parts were left out, and the redundancy "
            f"numbers sum to {redundancy} for {result['dof']} degrees of freedom"
        )
    figures = map(float, run.stdout.split())
    return Measurement(len(result["points"]), len(observations), result["iterations"], *figures)


def table(cases: Iterable[str] = CASES) -> str:
    """Run the cases, and return their figures as a Markdown table."""
    lines = [
        "| Network | Points | Observations | Iterations | Wall, s | CPU, s | Peak memory, MB |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    notes = []
    for case in cases:
        if case == "railway" and not RAILWAY.is_file():
            notes += ["", f"Skipped railway: the public reference file is not at {RAILWAY}."]
            continue
        with tempfile.TemporaryDirectory() as folder:
            network = RAILWAY
            if case != "railway":
                network = Path(folder, f"{case}.gkf")
                ja.write(GENERATED[case](), network)
            run = measure(network, Path(folder))
        lines.append(
            f"| {case} | {run.points:,} | {run.observations:,} | {run.iterations} "
            f"| {run.seconds:.1f} | {run.cpu_seconds:.1f} | {run.peak_bytes / 1e6:,.0f} |"
        )
    return "\n".join(lines + notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    cases = parser.parse_args().cases or CASES
    if unknown := [case for case in cases if case not in CASES]:
        parser.error(f"there is no case {unknown[0]}; choose from {', '.join(CASES)}")
    print(table(cases))


if __name__ == "__main__":
    main()
