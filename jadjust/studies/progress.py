"""Progress of a long job: a bar on a terminal, or calls of the user's own function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

ReportProgress = Callable[[float], object]


@contextmanager
def reporter(
    progress: bool | ReportProgress, total: int | None, unit: str, resumed_at: int = 0
) -> Iterator[ReportProgress]:
    """A function to call with the work done. `progress` is one, or true or false.

    The work up to `resumed_at` was done by an earlier run, and does not count as speed.
    """
    if callable(progress) or not progress:
        yield progress or (lambda _: None)
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=resumed_at, unit=unit, leave=False, disable=None) as bar:
        yield lambda done: bar.update(int(done) - bar.n)
