"""`jadjust example`"""

import argparse
import os
import shlex
from pathlib import Path

from jadjust.cli import options
from jadjust.errors import InputError

SUMMARY = "Write generated starter files for a command, and say what to try."
EXAMPLES = """\
  jadjust example adjust
  jadjust example epochs monitoring
  jadjust example all tour"""

# For each name: its files, and the commands to try on them.
STARTERS = {
    "adjust": (
        ("dam.gkf", "dam-blunder.gkf", "dam.csv"),
        (
            "jadjust adjust dam.gkf --html dam.html",
            "jadjust adjust dam-blunder.gkf --html blunder.html",
            "jadjust adjust dam-blunder.gkf --robust",
            "jadjust adjust dam.csv --csv adjusted.csv",
        ),
    ),
    "study": (
        ("dam.gkf",),
        ("jadjust study dam.gkf --estimators ls,huber,qdf --magnitudes 2:10:2 --html study.html",),
    ),
    "epochs": (
        ("dam-2023-05-02.gkf", "dam-2024-05-06.gkf", "slope.csv", "tonight.csv"),
        (
            "jadjust epochs dam-2023-05-02.gkf dam-2024-05-06.gkf --html dam-epochs.html",
            "jadjust epochs slope.csv --state slope.state --warning 8mm --alarm 15mm",
            "jadjust epochs tonight.csv --state slope.state --html slope.html",
        ),
    ),
    "compare": (("dam.gkf",), ("jadjust compare dam.gkf --html compare.html",)),
    "design": (
        ("dam-plan.csv",),
        (
            "jadjust design dam-plan.csv",
            "jadjust design dam-plan.csv --budget 200 --html design.html",
        ),
    ),
    "convert": (
        ("slope.gsi", "slope-control.csv"),
        (
            "jadjust adjust slope.gsi --points slope-control.csv --refraction 0.13 --html gsi.html",
            "jadjust convert slope.gsi --points slope-control.csv --refraction 0.13 -o slope.gkf",
        ),
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = options.adder(parser)
    add(
        "name NAME",
        f"the command that the files are for: {', '.join(STARTERS)}, or all; dam is adjust",
        choices=(*STARTERS, "all", "dam"),
    )
    add("folder FOLDER", "it is made if need be", nargs="?", default=".")


def run(arguments: argparse.Namespace) -> int:
    from jadjust.formats.starters import FILES

    name = "adjust" if arguments.name == "dam" else arguments.name
    chosen = list(STARTERS.values()) if name == "all" else [STARTERS[name]]
    folder = Path(arguments.folder)
    texts = {folder / file: FILES[file].text() for files, _ in chosen for file in files}
    new = _write_missing(folder, texts)
    print("Generated files, of no real survey:")
    width = max(len(path.name) for path in texts)
    for path in texts:
        kept = "" if path in new else " (already there)"
        print(f"  {path.name:<{width}}  {FILES[path.name].about}{kept}")
    change = [] if folder.samefile(".") else [f"cd {shlex.quote(str(folder))}"]
    print("\nTry:", *change, *(line for _, lines in chosen for line in lines), sep="\n  ")
    return 0


def _write_missing(folder: Path, texts: dict[Path, str]) -> list[Path]:
    """The files that were written. None is, if one exists with other content."""
    from jadjust.output import check_writable, write_text

    try:
        for path, text in texts.items():
            if os.path.lexists(path) and not (
                path.is_file() and path.read_bytes() == text.encode()
            ):
                raise InputError(
                    f"{path}: it exists, and is not the example; choose another folder"
                )
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot use it as a folder: {error.strerror}") from None
    new = [path for path in texts if not os.path.lexists(path)]
    for path in new:
        check_writable(path)
    for path in new:
        write_text(path, texts[path])
    return new
