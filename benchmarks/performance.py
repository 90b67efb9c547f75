"""Runs the benchmarks and writes their tables into docs/performance.md.

python benchmarks/performance.py [SECTION ...]

Run it on an idle machine. All sections take about half an hour on two cores.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import batch

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
SCRIPTS = ("study", "epochs", "large", "startup", "gradient", "sequential")


def machine(device: str) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores; JAX device: "
        f"{device}. Python {platform.python_version()}, JAX {version('jax')}, "
        f"NumPy {version('numpy')}, SciPy {version('scipy')}."
    )


def measured(section: str) -> dict[str, str]:
    if section in SCRIPTS:
        command = [sys.executable, "-c", f"import {section}; print({section}.table())"]
        table = subprocess.check_output(command, cwd=Path(__file__).parent, text=True)
        return {section: table.strip()}
    networks = ["g=5", "g=10", "jezerka"] if section == "cores" else batch.NETWORKS
    found = batch.tables(networks, (section,))
    return {section: found[section]} | (
        {"machine": machine(found["device"])} if section == "plain" else {}
    )


def main() -> None:
    sections = (*batch.PARTS, *SCRIPTS)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    chosen = parser.parse_args().sections or sections
    if unknown := set(chosen) - set(sections):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(sections)}")
    for section in chosen:
        for name, text in measured(section).items():
            before, rest = PAGE.read_text(encoding="utf-8").split(f"<!-- {name} -->")
            after = rest.split("<!-- end -->", 1)[1]
            page = f"{before}<!-- {name} -->\n\n{text}\n\n<!-- end -->{after}"
            PAGE.write_text(page, encoding="utf-8")
            print(f"{name}:\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
