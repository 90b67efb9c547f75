"""Progress of a long job: a bar on a terminal, or calls of the user's own function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def reporter(progress: Any, total: int, unit: str) -> Iterator[Callable[[float], Any]]:
    """A function to call with the work done. `progress` is one, or true or false."""
    if callable(progress) or not progress:
        yield progress or (lambda _: None)
        return
    from tqdm import tqdm

    bars: list[Any] = []

    def show(done: float) -> None:
        # A resumed job begins where it stopped, which must not count as speed.
        if not bars:
            bars.append(tqdm(total=total, initial=int(done), unit=unit, leave=False, disable=None))
        bars[0].update(int(done) - bars[0].n)

    try:
        yield show
    finally:
        for bar in bars:
            bar.close()
