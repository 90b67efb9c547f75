"""Runs the chunks of a study on Dask workers."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING

from jadjust import __version__
from jadjust.errors import InputError, NotSolvedError
from jadjust.studies.montecarlo.experiment import Chunk, Experiment

if TYPE_CHECKING:
    from distributed import Client, Future

_PATIENCE = 30  # seconds, for the scheduler and for its first worker
_QUEUED_PER_WORKER = 3  # so that none waits while the results are taken in order
# A chunk uses all of a worker's cores by itself.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def connected(client: "Client | str | None") -> Iterator["Client | None"]:
    """`client` is None, a scheduler's address, or a Client, which is left open."""
    if client is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a cluster needs Dask: pip install 'jadjust[dask]'") from None
    with ExitStack() as stack:
        if isinstance(client, str) and client.strip():
            try:
                client = stack.enter_context(Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {client} ({error}); "
                    "start one with `dask scheduler`, and give the address that it prints"
                ) from None
        if not isinstance(client, Client):
            raise InputError(f"give a Dask Client or a scheduler's address, not {client!r}")
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise InputError(
                f"the Dask scheduler has no workers; run `dask worker {client.scheduler.address}`"
            ) from None
        yield client


def chunks(client: "Client", experiment: Experiment, firsts: range) -> Iterator[Chunk]:
    """In order, with only a few chunks under way, so that memory stays constant."""
    import cloudpickle
    from distributed import KilledWorker

    # Unlike scattered data, the result of a task is made again when its worker dies.
    packed = client.submit(bytes, cloudpickle.dumps(experiment), pure=False)
    waiting, running = iter(firsts), deque["Future"]()
    try:
        while True:
            room = _QUEUED_PER_WORKER * max(len(client.nthreads()), 1) - len(running)
            running.extend(
                client.submit(_run, packed, __version__, first, firsts.step, pure=False)
                for first in islice(waiting, max(room, 0))
            )
            if not running:
                return
            yield running.popleft().result()
    except KilledWorker:
        raise NotSolvedError(
            "workers died again and again on one chunk; give them more memory, or a smaller chunk"
        ) from None
    except (OSError, CancelledError):
        # Dask cancels every future when it loses its scheduler.
        raise NotSolvedError(
            "the connection to the Dask scheduler was lost, or the work was cancelled there; "
            "run the study again. With a checkpoint, it goes on where it stopped"
        ) from None
    finally:
        for future in (*running, packed):
            future.release()


def _run(packed: bytes, version: str, first: int, size: int) -> Chunk:
    if version != __version__:
        raise InputError(f"a worker has jadjust {__version__}; install {version} there too")
    with _ONE_AT_A_TIME:
        return _unpacked(packed).run(first, size)


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Experiment:
    """The same objects for every chunk, so that the worker compiles only once."""
    import cloudpickle

    return cloudpickle.loads(packed)
