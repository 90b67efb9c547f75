"""Compiling is most of a short job: keep programs between runs, and say why nothing moves."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from threading import Lock


def set_up_compiling() -> None:
    """Call this just before JAX is needed, since it imports it.

    A program that has imported JAX already, and then runs a command, keeps its own settings.
    """
    if "jax" in sys.modules:
        return
    from jadjust.engine.jaxtools import compiling, executables

    executables.keep_compiled()
    if sys.stderr.isatty():
        compiling.while_compiling = _Notice().shown


def chosen_device(name: str | None) -> AbstractContextManager[object]:
    if name is None:
        return nullcontext()
    if "jax" not in sys.modules and name.lower().startswith("cpu"):
        # JAX would otherwise reserve most of a GPU's memory.
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    set_up_compiling()
    from jadjust.devices import use_device

    return use_device(name)


class _Notice:
    """A line on the terminal, below any progress bar, while at least one thread compiles."""

    def __init__(self) -> None:
        self.lock, self.threads, self.line = Lock(), 0, ExitStack()

    @contextmanager
    def shown(self) -> Iterator[None]:
        from tqdm import tqdm

        with self.lock:
            self.threads += 1
            if self.threads == 1:
                self.line.enter_context(tqdm(bar_format="compiling ...", leave=False))
        try:
            yield
        finally:
            with self.lock:
                self.threads -= 1
                if not self.threads:
                    self.line.close()
