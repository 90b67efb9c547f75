"""The checkpoint of a Monte Carlo study: the sums of its first trials, and what they belong to."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jadjust.errors import InputError
from jadjust.formats.archive import read_archive, write_archive
from jadjust.formats.output import FilePath, check_writable

_FORMAT, _VERSION = "jadjust-study-checkpoint", 1

Tally = dict[str, np.ndarray]


class Checkpoint:
    """A file from which `ja.study(..., checkpoint=...)` resumes, if it exists."""

    def __init__(self, path: FilePath) -> None:
        check_writable(path)
        self.path = path

    def resume(self, identity: dict[str, Any], empty: Tally) -> tuple[int, Tally]:
        if not Path(self.path).is_file():
            return 0, empty
        with read_archive(self.path, {_FORMAT: _VERSION}) as archive:
            if changed := _changes(archive.header["identity"], json.loads(json.dumps(identity))):
                raise InputError(
                    f"{self.path}: this checkpoint belongs to another study: {'; '.join(changed)}. "
                    "Restore the settings, or name another file"
                )
            done = archive.header["done"]
            tally = {name: archive.array(name, a.dtype, a.shape) for name, a in empty.items()}
            counted = (tally["statuses"].sum(-1) == done).all()
            if not (isinstance(done, int) and counted and done <= identity["settings"]["trials"]):
                raise ValueError("its counts do not add up")
            return done, tally

    def keep(self, identity: dict[str, Any], done: int, tally: Tally) -> None:
        header = {"format": _FORMAT, "version": _VERSION, "done": done, "identity": identity}
        write_archive(self.path, header, tally)


def _changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    changes = [
        f"{name} differ" if isinstance(value, dict) else f"{name} was {was}, and is {value}"
        for name, value in new["settings"].items()
        if (was := old["settings"].get(name)) != value
    ]
    others = [name for name in new if name not in ("settings", "probes")]
    changes += [f"the {name} changed" for name in others if old[name] != new[name]]
    return changes or [
        f"the {name} changed"
        for name, values in new["probes"].items()
        if len(was := old["probes"][name]) != len(values)
        or not np.allclose(was, values, rtol=0, atol=1e-6)
    ]
