"""Saves and loads the state of a sequential adjustment, or of a monitoring job."""

from typing import Any

from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.sequential.state import SequentialState
from jadjust.errors import InputError
from jadjust.formats.states import monitoring, sequential
from jadjust.formats.states.archive import read_archive
from jadjust.output import FilePath
from jadjust.studies.monitoring.result import Monitoring


def save_state(path: FilePath, state: SequentialState | Monitoring) -> None:
    """Write the result of `ja.sequential` or `ja.epochs`, whole or not at all."""
    if isinstance(state, Monitoring):
        monitoring.write(path, state)
    elif isinstance(state, SequentialState):
        sequential.write(path, state)
    else:
        raise InputError("save_state takes a path, then a result of ja.sequential or ja.epochs")


def load_state(path: FilePath, linearizer: Linearizer | None = None) -> Any:
    """What `save_state` wrote. A sequential state's own linearizer must be given again."""
    versions = {module.FORMAT: module.VERSION for module in (sequential, monitoring)}
    with read_archive(path, versions) as archive:
        if archive.header["format"] == monitoring.FORMAT:
            return monitoring.read(archive)
        return sequential.read(archive, path, linearizer)
