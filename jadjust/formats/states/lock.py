"""Lets only one run at a time read, extend and write a state."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jadjust.errors import InputError
from jadjust.output import FilePath

_PAUSE = 0.05  # seconds between two tries


@contextmanager
def lock_state(path: FilePath, waiting: Callable[[], object] | None = None) -> Iterator[None]:
    """Keep other runs from a state, for a `with` block that loads, extends and saves it.

    `jadjust epochs --state` takes the same lock. It is the operating system's, on a hidden file
    beside the state, so it ends with a process that is killed.

    Args:
        path: The state's file, which need not exist yet.
        waiting: Called once if another run holds the lock, before this one waits for it.

    Returns:
        The context manager.

    Raises:
        InputError: The state's folder cannot be written, or its file system has no locks.

    Example:
        >>> import jadjust as ja
        >>> with ja.lock_state("mean.state"):
        ...     ja.save_state("mean.state", ja.sequential(ja.Problem(lambda x: x, [2.0]), [2.0]))
    """
    target = Path(path).resolve()
    lock = target.with_name(f".{target.name[:200]}.lock")
    try:
        while (handle := _taken(lock)) is None:
            if waiting:
                waiting()
            waiting = None
            time.sleep(_PAUSE)
    except OSError as error:
        raise InputError(
            f"{path}: cannot lock it: {error.strerror or error}; keep the state in a folder that "
            "can be written, on a file system with locks"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps a file that is open
            lock.unlink()
        os.close(handle)


def _taken(lock: Path) -> int | None:
    """The handle that holds the lock, or None if another does."""
    handle, held = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666), False
    try:
        with suppress(BlockingIOError, PermissionError, FileNotFoundError):
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file after it was opened here.
            held = os.path.samestat(os.fstat(handle), lock.stat())
    finally:
        if not held:
            os.close(handle)
    return handle if held else None
