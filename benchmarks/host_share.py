"""The host's share of a study under the accelerator's plan, with the CPU as the device.

    python benchmarks/host_share.py [--trials N]

The device's time is that of XLA's threads, and the host's is all other time of the process: Python,
NumPy, and programs so small that XLA runs them in the calling thread. Needs Linux.
"""

import argparse
import os
import time
from pathlib import Path

TRIALS = 2**17


def device_seconds() -> float:
    ticks = 0
    for thread in Path("/proc/self/task").iterdir():
        name, _, rest = (thread / "stat").read_text().rpartition(") ")
        ticks += sum(map(int, rest.split()[11:13])) if "XLA" in name else 0
    return ticks / os.sysconf("SC_CLK_TCK")


def table(trials: int = TRIALS) -> str:
    """Each study runs twice, and the second run counts, which compiles nothing."""
    import jadjust as ja

    lines = ["| Draws | Device, CPU s | Host, CPU s | Host's share |", "|---|--:|--:|--:|"]
    network = ja.read("example:grid")
    for draws in ("device", "host"):
        for _ in range(2):
            began = time.process_time(), device_seconds()
            with ja.use_device("cpu", plan="accelerator"):
                options = {"outliers": 1, "magnitudes": 8, "trials": trials, "draws": draws}
                ja.study(network, estimators="ls,huber,snooping", **options).to_dict()
            whole, device = time.process_time() - began[0], device_seconds() - began[1]
        host = whole - device
        lines.append(f"| `{draws}` | {device:.1f} | {host:.2f} | {100 * host / whole:.1f}% |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=TRIALS)
    print(table(parser.parse_args().trials))
