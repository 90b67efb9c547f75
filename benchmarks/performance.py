"""Runs the benchmarks and writes their tables into docs/performance.md.

python benchmarks/performance.py [SECTION ...] [--only g=3,jezerka]

Run it on an idle machine. All sections take about an hour on two cores.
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
SCRIPTS = (
    "estimators",
    "sizes",
    "study",
    "host_share",
    "epochs",
    "large",
    "waiting",
    "gradient",
    "sequential",
)


def machine(device: str) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores; JAX device: "
        f"{device}. Python {platform.python_version()}, JAX {version('jax')}, "
        f"NumPy {version('numpy')}, SciPy {version('scipy')}."
    )


def measured(section: str, only: list[str]) -> dict[str, str]:
    if section in SCRIPTS:
        command = [sys.executable, "-c", f"import {section}; print({section}.table())"]
        table = subprocess.check_output(command, cwd=Path(__file__).parent, text=True)
        return {section: table.strip()}
    networks = ["g=5", "g=10", "jezerka"] if section == "cores" else batch.NETWORKS
    found = batch.tables(only or networks, (section,))
    return {section: found[section]} | (
        {"machine": machine(found["device"])} if section == "plain" else {}
    )


def with_rows(old: str, new: str) -> str:
    """The old table, with the rows whose first two cells the new one has too."""
    rows = {tuple(line.split("|")[:3]): line for line in new.splitlines()}
    return "\n".join(rows.get(tuple(line.split("|")[:3]), line) for line in old.splitlines())


def main() -> None:
    sections = (*batch.PARTS, *SCRIPTS)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--only", help="in plain and robust, renew only these networks' rows")
    given = parser.parse_args()
    chosen, only = given.sections or sections, given.only.split(",") if given.only else []
    if unknown := set(chosen) - set(sections):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(sections)}")
    for section in chosen:
        some = only if section in ("plain", "robust") else []
        for name, text in measured(section, some).items():
            before, rest = PAGE.read_text(encoding="utf-8").split(f"<!-- {name} -->")
            old, after = rest.split("<!-- end -->", 1)
            text = with_rows(old.strip(), text) if some and name == section else text
            page = f"{before}<!-- {name} -->\n\n{text}\n\n<!-- end -->{after}"
            PAGE.write_text(page, encoding="utf-8")
            print(f"{name}:\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
