"""Whole-process time of `jadjust adjust` on a small network, beside `import jax`.

python benchmarks/startup.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from large import measure

import jadjust as ja
from jadjust.network.generate import dam_network, grid_network

REPEATS = 3


def import_seconds() -> float:
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import jax"], env=environment, check=True)
    return time.perf_counter() - began


def table() -> str:
    base = min(import_seconds() for _ in range(REPEATS))
    lines = [
        "| Network | Observations | `import jax`, s | Cold, s | Ratio | Warm, s | Ratio |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, network in (("grid, g = 6", grid_network(6)), ("dam", dam_network())):
        cold, warm = [], []
        for _ in range(REPEATS):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "network.gkf")
                ja.write(network, path)
                cold.append(measure(path, Path(folder)).seconds)
                warm.append(measure(path, Path(folder)).seconds)
        times = " | ".join(f"{min(runs):.2f} | {min(runs) / base:.2f}" for runs in (cold, warm))
        lines.append(f"| {name} | {len(network.observations)} | {base:.2f} | {times} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
