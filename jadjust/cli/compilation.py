"""Compiling is most of a small job: keep programs between runs, and optimize them less."""

import contextlib
import os
import sys
from pathlib import Path

_MOST_PROGRAMS = 1000


def keep_compiled_programs() -> None:
    """Point JAX at the user's cache folder, unless JAX is already set up or told otherwise."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # The cache only saves time, so a home that is missing or read-only is no error.
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jadjust")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
        programs = list(folder.glob("*-cache"))
        if len(programs) > _MOST_PROGRAMS:
            programs.sort(key=lambda program: program.stat().st_mtime)
            for program in programs[: -_MOST_PROGRAMS // 2]:
                program.unlink()


def compile_quickly(small: bool) -> None:
    """For a program that runs only a few times. It has no effect once JAX is imported."""
    if "jax" in sys.modules or "XLA_FLAGS" in os.environ:
        return
    from jaxlib.version import __version__

    # XLA aborts on a flag that it does not know, so each is set only where it is known to work.
    flags = [f"--xla_backend_optimization_level={0 if small else 1}"]
    if __version__.startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    if __version__.startswith(("0.10.", "0.12.")):
        os.environ["XLA_FLAGS"] = " ".join(flags)
