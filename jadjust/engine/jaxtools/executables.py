"""Finished programs on disk, found by their arguments' shapes.

JAX's own cache finds a program by its text, so it saves the compiling but not the tracing, which
is the larger part of a short job.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import re
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from inspect import isfunction
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jadjust.errors import InputError
from jadjust.output import FilePath, atomic

_PACKAGE = __name__.partition(".")[0]
_FUNCTION = re.compile(r"<function \w+ at 0x([0-9a-fA-F]+)>")
# Nothing else in the folder is counted, or ever deleted.
_ENTRY = re.compile(r"(.*-)?[0-9a-f]{64}-cache")
_DIGEST_BYTES = 32  # a file begins with the SHA-256 of its name and the rest
# Room for the programs of some fifty studies.
_MOST_BYTES = 256 * 2**20


@dataclass(frozen=True)
class ProgramFolder:
    """Whatever goes wrong with a stored program, compiling it again is the remedy."""

    path: Path
    most_bytes: int

    def entry(self, description: str, tree: PyTreeDef) -> Path | None:
        """The file of a program, or None if its description does not settle what it computes."""
        description = _FUNCTION.sub(_own_name, f"{description} {tree}")
        if " at 0x" in description or any(map(_has_foreign_code, _node_types(tree))):
            return None
        name = hashlib.sha256(f"{_environment()} {description}".encode()).hexdigest()
        return self.path / f"{name}-cache"

    def load(self, entry: Path, tree: PyTreeDef, device: jax.Device) -> Compiled | None:
        with contextlib.suppress(Exception):
            if not (entry.is_file() and _is_private(entry)):
                return None
            stored = entry.read_bytes()
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if digest != _digest(entry, content):
                return None
            with contextlib.suppress(OSError):
                os.utime(entry, ns=(time.time_ns(), entry.stat().st_mtime_ns))
            if b"lapack" in content:
                _link_lapack()
            program, results = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                program, tree, results, device.client, [device]
            )
        return None

    def store(self, entry: Path, compiled: Compiled) -> None:
        # A program that came out of JAX's own cache cannot be stored again.
        if jax.config.values["jax_compilation_cache_dir"]:
            return
        with contextlib.suppress(Exception):
            program, _, results = serialize_executable.serialize(compiled)
            content = pickle.dumps((program, results))
            entry.unlink(missing_ok=True)
            with atomic(entry) as file:
                file.write(_digest(entry, content) + content)
            entry.chmod(0o600)
            self.trim()

    def trim(self) -> None:
        """Delete the programs that were used longest ago, until the rest fit."""
        entries = []
        for entry in self.path.iterdir():
            with contextlib.suppress(OSError):  # another process may be trimming too
                if _ENTRY.fullmatch(entry.name):
                    status = entry.stat()
                    entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
        excess = sum(size for _, size, _ in entries) - self.most_bytes
        for _, size, entry in sorted(entries):
            if excess > 0:
                with contextlib.suppress(OSError):
                    entry.unlink()
            excess -= size


# Where programs are kept, once `keep_compiled` has been called.
kept: ProgramFolder | None = None


def keep_compiled(folder: FilePath | None = None, *, most_bytes: int = _MOST_BYTES) -> Path | None:
    """Keep compiled programs on disk from now on, so that later runs neither trace nor compile.

    The commands do this by themselves. Results are the same with and without it. A stored program
    that is damaged, or was made by other software or for another processor, is compiled again.

    Args:
        folder: By default `jadjust` in `$XDG_CACHE_HOME`, or else in `~/.cache`.
        most_bytes: Beyond this size, the programs that were used longest ago are deleted.

    Returns:
        The folder. It is None, and nothing is kept, if the folder cannot be made, if other users
        can write to it, or if `JAX_ENABLE_COMPILATION_CACHE` is false.

    Raises:
        InputError: If `folder` is no path, or `most_bytes` is no size.

    Example:
        >>> import jadjust as ja
        >>> ja.keep_compiled("programs").name
        'programs'
    """
    global kept
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"folder must be a path, not {folder!r}")
    if not (isinstance(most_bytes, int | float | np.integer) and most_bytes >= 0):
        raise InputError(f"most_bytes must be a number of bytes from 0 up, not {most_bytes!r}")
    kept = None
    # Keeping only saves time, so a home that is missing or read-only is no error.
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        if jax.config.values["jax_enable_compilation_cache"]:
            if folder is None:
                folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", _PACKAGE)
            path = Path(folder).expanduser().absolute()
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            kept = ProgramFolder(path, most_bytes) if _is_private(path) else None
    return None if kept is None else kept.path


def _is_private(path: Path) -> bool:
    """Stored programs are run, so nobody else may be able to put one there."""
    status = path.stat()
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _digest(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _own_name(found: re.Match[str]) -> str:
    """The package's own functions are known by name. Any other keeps its address."""
    address, name = int(found[1], 16), found[0].split()[1]
    for home, module in sys.modules.copy().items():
        function = vars(module).get(name) if home.startswith(f"{_PACKAGE}.") else None
        if isfunction(function) and id(function) == address and function.__module__ == home:
            return f"{home}.{name}"
    return found[0]


def _node_types(tree: PyTreeDef) -> Iterator[type]:
    if node := tree.node_data():
        yield node[0]
    for child in tree.children():
        yield from _node_types(child)


def _has_foreign_code(node: type) -> bool:
    """A user's class may change its methods between runs, and keep its name."""
    return node.__module__.partition(".")[0] not in (_PACKAGE, "builtins", "collections")


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it, which a stored program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


@cache
def _environment() -> str:
    """All that a program depends on besides its description."""
    home = Path(__file__).parents[__name__.count(".") - 1]
    sources = sorted(home.rglob("*.py"))
    if not sources:  # the package is an archive, or has no source
        sources = [next(path for path in home.parents if path.is_file())]
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return f"{code} {settings} {versions} {_processor()}"


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
