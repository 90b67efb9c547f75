"""Ctrl-C that always arrives.

Python drops a KeyboardInterrupt that it raises inside a garbage-collection callback, and JAX has
one that runs very often. An extension that is being imported may crash on it.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_PAUSE = 0.2  # the seconds between two attempts


@contextmanager
def insistent() -> Iterator[None]:
    """Raise KeyboardInterrupt again and again after Ctrl-C, until it leaves this block."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, over, hook = False, threading.Event(), sys.unraisablehook

    def repeat() -> None:
        while not over.wait(_PAUSE):
            _thread.interrupt_main()

    def handle(_: int, frame: FrameType | None) -> None:
        nonlocal pressed
        if not pressed:
            pressed = True
            repeater.start()
        # What cleans up after the interrupt, such as saving a checkpoint, may finish.
        if not (over.is_set() or _is_interrupt(sys.exception()) or _loads_extension(frame)):
            raise KeyboardInterrupt

    repeater = threading.Thread(target=repeat, daemon=True)
    signal.signal(signal.SIGINT, handle)
    sys.unraisablehook = lambda lost: None if _is_interrupt(lost.exc_value) else hook(lost)
    try:
        yield
    finally:
        over.set()
        if pressed:
            repeater.join()
        sys.unraisablehook = hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt


def _loads_extension(frame: FrameType | None) -> bool:
    while frame is not None and not frame.f_code.co_qualname.startswith("ExtensionFileLoader."):
        frame = frame.f_back
    return frame is not None


def _is_interrupt(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__context__)
    )
