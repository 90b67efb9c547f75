"""Saves and loads the state of a sequential adjustment, or of a monitoring job."""

from typing import Any

from jadjust.engine.linearizers import Linearizer
from jadjust.engine.sequential import SequentialState
from jadjust.errors import InputError
from jadjust.formats import epoch_state, sequential_state
from jadjust.formats.archive import read_archive
from jadjust.formats.output import FilePath
from jadjust.studies.monitoring.result import Monitoring


def save_state(path: FilePath, state: SequentialState | Monitoring) -> None:
    """Write the result of `ja.sequential` or `ja.epochs`, whole or not at all."""
    if isinstance(state, Monitoring):
        epoch_state.write(path, state)
    elif isinstance(state, SequentialState):
        sequential_state.write(path, state)
    else:
        raise InputError("save_state takes a path, then a result of ja.sequential or ja.epochs")


def load_state(path: FilePath, linearizer: Linearizer | None = None) -> Any:
    """What `save_state` wrote. A sequential state's own linearizer must be given again."""
    versions = {module.FORMAT: module.VERSION for module in (sequential_state, epoch_state)}
    with read_archive(path, versions) as archive:
        if archive.header["format"] == epoch_state.FORMAT:
            return epoch_state.read(archive)
        return sequential_state.read(archive, path, linearizer)
