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
    """Write the result of `ja.sequential` or `ja.epochs`, whole or not at all.

    The file is a NumPy archive with a JSON header. It holds no pickle and no model.

    Args:
        path: The file.
        state: What to keep. Parameters may be arrays in dicts, lists and tuples.

    Returns:
        Nothing. An older file of that name stays in place until the new one is complete.

    Raises:
        InputError: The state is a batch or has other containers, or the file cannot be written.

    Example:
        >>> import jadjust as ja
        >>> ja.save_state("mean.state", ja.sequential(ja.Problem(lambda x: x, [2.0]), [2.0]))
        >>> ja.load_state("mean.state").params.tolist()
        [2.0]
    """
    if isinstance(state, Monitoring):
        monitoring.write(path, state)
    elif isinstance(state, SequentialState):
        sequential.write(path, state)
    else:
        raise InputError("save_state takes a path, then a result of ja.sequential or ja.epochs")


def load_state(path: FilePath, linearizer: Linearizer | None = None) -> Any:
    """Read what `ja.save_state` wrote.

    Args:
        path: The file.
        linearizer: For a sequential state, the one to go on with. One of your own must be given
            again, since the file holds no code.

    Returns:
        A `SequentialState` or a `Monitoring`. Only the file knows which, so the result is not
        typed, as with `json.load`; annotate the variable to have it checked.

    Raises:
        InputError: The file cannot be read, is damaged, or needs a newer jadjust.

    Example:
        >>> import jadjust as ja
        >>> ja.save_state("mean.state", ja.sequential(ja.Problem(lambda x: x, [2.0]), [2.0]))
        >>> state: ja.SequentialState = ja.load_state("mean.state")
        >>> state.update(ja.Problem(lambda x: x, [4.0])).params.round(3).tolist()
        [3.0]
    """
    versions = {module.FORMAT: module.VERSION for module in (sequential, monitoring)}
    with read_archive(path, versions) as archive:
        if archive.header["format"] == monitoring.FORMAT:
            return monitoring.read(archive)
        return sequential.read(archive, path, linearizer)
