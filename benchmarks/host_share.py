"""The host's share of a study under the accelerator's plan, with the CPU as the device.

    python benchmarks/host_share.py [--trials N]

The host's time is that of Python's threads, with NumPy and with the programs that are so small
that XLA runs them in the calling thread. The device's is that of XLA's threads. Needs Linux.
"""

import argparse
import contextlib
import os
import threading
import time
import warnings
from pathlib import Path

TRIALS = 2**17


def device_seconds() -> float:
    ticks = 0
    for thread in Path("/proc/self/task").iterdir():
        if int(thread.name) not in {one.native_id for one in threading.enumerate()}:
            with contextlib.suppress(OSError):  # one of Python's has just ended
                fields = (thread / "stat").read_text().rpartition(") ")[2].split()
                ticks += int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK")


def table(trials: int = TRIALS) -> str:
    """Each study runs twice, and the second run counts, which compiles nothing."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # so that all other threads are XLA's
    import jadjust as ja

    lines = ["| Draws | Device, CPU s | Host, CPU s | Host's share |", "|---|--:|--:|--:|"]
    warnings.filterwarnings("ignore", "the tests of")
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
