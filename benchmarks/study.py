"""Whole-process time and memory of `jadjust study` on the 5 × 5 grid.

    python benchmarks/study.py [--trials N]

The study runs with a tenth of the trials and with all, each in a fresh process with an empty
compile cache. Every trial has one outlier of 8 sigma. Needs Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from large import _COMMAND, _METER

ESTIMATORS = "ls,huber,tukey,snooping"
TRIALS = 10**6


def measure(trials: int, folder: Path) -> tuple[int, float, float, float]:
    """Failed adjustments, wall seconds, CPU seconds and peak bytes."""
    output = folder / "study.json"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(folder)
    words = f"example:grid --estimators {ESTIMATORS} --outliers 1 --magnitudes 8 --trials {trials}"
    command = [sys.executable, "-c", _COMMAND, "study", *words.split(), "--json", str(output)]
    run = subprocess.run(
        [sys.executable, "-c", _METER, *command], env=environment, capture_output=True, text=True
    )
    if run.returncode:
        raise RuntimeError(f"jadjust failed:\n{run.stderr}")
    rows = json.loads(output.read_text(encoding="utf-8"))["rows"]
    if [row["trials"] for row in rows] != [trials] * len(ESTIMATORS.split(",")):
        raise RuntimeError("the study did not count every trial")
    seconds, cpu_seconds, peak = map(float, run.stdout.split())
    return sum(row["failed"] for row in rows), seconds, cpu_seconds, peak


def table(trials: int = TRIALS) -> str:
    """Run both studies, and return their figures as a Markdown table."""
    lines = [
        f"| Trials of {ESTIMATORS} | Failed adjustments | Wall, s | CPU, s | Peak memory, MB |",
        "|--:|--:|--:|--:|--:|",
    ]
    for count in (max(trials // 10, 1), trials):
        with tempfile.TemporaryDirectory() as folder:
            failed, seconds, cpu_seconds, peak = measure(count, Path(folder))
        lines.append(
            f"| {count:,} | {failed:,} | {seconds:.1f} | {cpu_seconds:.1f} | {peak / 1e6:,.0f} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=TRIALS)
    print(table(parser.parse_args().trials))


if __name__ == "__main__":
    main()
