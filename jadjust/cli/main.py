"""The `jadjust` command. A command's module imports nothing heavy until it runs."""

import argparse
import atexit
import ctypes
import gc
import io
import os
import platform
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from jadjust import __version__
from jadjust.cli.compilation import chosen_device
from jadjust.cli.interruption import insistent
from jadjust.cli.options import adder, warn
from jadjust.errors import InputError, NotSolvedError, is_out_of_memory, out_of_memory

# Each is a module here with SUMMARY, EXAMPLES, add_arguments(parser) and run(arguments) -> int.
COMMANDS = ["adjust", "study", "epochs", "compare", "design", "convert", "example"]

BAD_INPUT, NOT_SOLVED, INTERRUPTED, BROKEN_PIPE = 2, 3, 130, 141
_M_ARENA_MAX = -8  # from glibc's malloc.h
_EPILOG = """\
examples:
  jadjust example adjust
  jadjust adjust dam.gkf --html report.html
  jadjust adjust job.gsi --points control.csv
  jadjust study --help

Exit status: 0 done, 2 bad input, 3 not solved, 4 and 5 see epochs --fail-on."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jadjust",
        description="Least-squares adjustment for geodesy and surveying.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jadjust {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"jadjust.cli.{name}")
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            epilog=f"examples:\n{module.EXAMPLES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        if name not in ("convert", "example"):
            adder(command)("--device NAME", "where to compute, such as cpu, gpu or gpu:1")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A point's name must not stop the report on a terminal that cannot show it.
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(argv or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0) if argv else BAD_INPUT
    try:
        _tune_memory()
        # The matrices are small, and on a busy machine waiting BLAS threads cost far more.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with insistent(), warnings.catch_warnings(), chosen_device(vars(arguments).get("device")):
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            status: int = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except NotSolvedError as error:
        return _fail(f"not solved: {error}", NOT_SOLVED)
    except MemoryError:
        return _fail("not solved: out of memory; split the job", NOT_SOLVED)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        return _fail(f"not solved: {out_of_memory()}", NOT_SOLVED)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except BrokenPipeError:
        # Python would otherwise complain when it flushes stdout on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE


def _tune_memory() -> None:
    if "jax" in sys.modules:
        return
    # Importing JAX and tracing make many objects that live to the end, and little garbage.
    gc.set_threshold(300_000, 10, 10)
    atexit.register(gc.freeze)
    # With a heap for each thread, glibc never reuses what the compiler's threads have freed.
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, max(1, (os.cpu_count() or 1) // 2))


def _fail(message: str, status: int) -> int:
    print(f"jadjust: {message}", file=sys.stderr)
    return status
