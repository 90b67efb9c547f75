"""Estimates how long a call will run, to decide how much compiling it repays.

The estimates come from sizes and never from a clock, so the same job always gets the same programs
and the same digits. They are seconds on one core, and need only be right to a factor of two or so.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import count
from typing import NamedTuple, TypeVar

from jadjust import devices
from jadjust.arrays import is_tracing
from jadjust.engine.jaxtools.compiling import Effort
from jadjust.engine.padded.size_classes import SizeClass
from jadjust.engine.problem.definition import Structure
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.robust.estimators import Robust

T = TypeVar("T")

# One iteration, for each entry of the design matrix: on a shared factor, across the lanes of a
# chunk, and for one member with a dense or a sparse factor.
_SHARED_ENTRY, _LANES_ENTRY, _DENSE_ENTRY, _SPARSE_ENTRY = 3e-9, 1e-8, 3e-8, 3e-7
_SPARSE_SOLVE = 3  # times as long is a shared iteration with a sparse factor
# The same for each row of a size class, at low effort.
_PADDED_ROW = 3.5e-6
_CALL, _ITERATION, _OPERATION = 3e-4, 3e-5, 5e-11  # fixed costs, and one of LAPACK's operations
# The usual number of iterations, with those of all reweightings.
_PLAIN, _ONE_BY_ONE, _ORDINARY, _GRADUAL = 3.5, 8, 35, 70
_STEPS_A_SUBSET = 6  # with the last reweightings of the best
# Members are reweighted one by one in less time than their search took. A program for all of them
# takes about so long to compile.
_SHORT_SEARCH = 10.0
# Low effort makes arithmetic five to nine times slower, and saves about a second of compiling.
_LOW_UP_TO = 0.08
# Medium effort makes it up to twice as slow, and saves a few seconds, but only in the first run.
_MEDIUM_UP_TO = 2.0
# A problem's own programs take longer than this to compile, and those of a robust adjustment too.
_PADDED_UP_TO, _PADDED_ROBUST_UP_TO = 0.6, 2.0
# One of several problems may run so long in a size class. With medium effort that is about two
# seconds, which is what each estimator's own programs take to compile.
_AMONG_OTHERS_UP_TO = 6.0
# Those of a size class take this much longer with medium effort, and then run three times as fast.
_PADDED_MEDIUM_FROM = 1.0
# Up to this many calls on one structure are no sign that more will follow.
_FEW_CALLS = 4


class Outlook(NamedTuple):
    """What is known of the job that a call belongs to."""

    repeats: float = 1  # how many such calls there are for the same problem
    problems: int = 1  # and for how many problems
    estimators: tuple[Robust, ...] = ()  # all that the job uses, which may then share programs
    effort: Effort | None = None  # in place of an estimate
    is_known: bool = True


# Under `jit`, the caller's program is compiled as the caller says.
IN_ANOTHER_PROGRAM = Outlook(effort=Effort.FULL, is_known=False)

_outlook: ContextVar[Outlook | None] = ContextVar("outlook", default=None)


@contextmanager
def expecting(outlook: Outlook) -> Iterator[None]:
    """Say what the calls inside belong to, unless the caller of the whole has said so."""
    token = _outlook.set(_outlook.get() or outlook)
    try:
        yield
    finally:
        _outlook.reset(token)


def within(outlook: Outlook, results: Iterator[T]) -> Iterator[T]:
    """`expecting`, for the calls that a generator makes, and not for those between its results."""
    while True:
        with expecting(outlook):
            try:
                result = next(results)
            except StopIteration:
                return
        yield result


def outlook_for(structure: Structure, purpose: str) -> Outlook:
    """What the job has said. Otherwise, as many calls are expected as there have been."""
    if is_tracing():
        return IN_ANOTHER_PROGRAM
    if (told := _outlook.get()) is not None:
        return told
    calls = next(_calls(hash(structure), purpose))
    return Outlook(calls if calls > _FEW_CALLS else 1, is_known=False)


@lru_cache(maxsize=256)
def _calls(structure: int, purpose: str) -> Iterator[int]:
    return count(1)


def iterations(robust: Robust | None) -> float:
    if robust is None:
        return _PLAIN
    if robust.scheme == "ordinary":
        return _ORDINARY
    return _GRADUAL if robust.scheme in ("l1", "mm") or robust.is_gradual else _ONE_BY_ONE


def on_shared_factor(analysis: Analysis) -> float:
    """One iteration of one member, like the next three."""
    solve = 2 * _OPERATION * analysis.pattern.size**2 if analysis.is_dense else 0.0
    return _SHARED_ENTRY * analysis.entries * (1 if analysis.is_dense else _SPARSE_SOLVE) + solve


def in_lanes(analysis: Analysis) -> float:
    return _LANES_ENTRY * analysis.entries


def alone(analysis: Analysis) -> float:
    if not analysis.is_dense:
        return _CALL + _SPARSE_ENTRY * analysis.entries
    factor = _OPERATION * analysis.pattern.size**3 / 3
    return _CALL / _PLAIN + _ITERATION + _DENSE_ENTRY * analysis.entries + factor


def search(analysis: Analysis, subsets: int) -> float:
    """All that the search for one member's start takes."""
    return _STEPS_A_SUBSET * subsets * in_lanes(analysis)


def after_search(outlook: Outlook, seconds: float) -> Outlook | None:
    """For the reweighting after a search of this length, if that is best done one by one."""
    is_short = outlook.effort is None and seconds * outlook.repeats < _SHORT_SEARCH
    return (
        outlook._replace(effort=Effort.LOW) if is_short and not devices.is_accelerator() else None
    )


def in_class(size: SizeClass) -> float:
    return _CALL / _PLAIN + _PADDED_ROW * size.rows + _OPERATION * size.unknowns**3 / 3


def effort_for(seconds: float, outlook: Outlook, analysis: Analysis) -> Effort:
    """For a problem's own program, one call of which takes `seconds` when fully optimized."""
    # A whole-model function may hold any amount of work, which no size shows.
    if not analysis.plan.indices or devices.is_accelerator():
        return Effort.FULL
    if outlook.effort is not None:
        return outlook.effort
    seconds *= outlook.repeats
    if seconds < _LOW_UP_TO:
        return Effort.LOW
    # A bare call of this length is mostly one of several.
    return Effort.MEDIUM if outlook.is_known and seconds < _MEDIUM_UP_TO else Effort.FULL


def class_pays(seconds: float, outlook: Outlook, is_robust_alone: bool) -> bool:
    """Whether a size class, in which a call takes `seconds`, beats the problem's own programs."""
    return seconds * outlook.repeats < (_PADDED_ROBUST_UP_TO if is_robust_alone else _PADDED_UP_TO)


def class_pays_among_others(seconds: float, outlook: Outlook) -> bool:
    """The same for a whole batch, where other problems have the size class compiled anyway."""
    return seconds * outlook.repeats < _AMONG_OTHERS_UP_TO


def class_effort(size: SizeClass, robust: Robust | None, outlook: Outlook) -> Effort:
    """The same for all programs of a class and for any number of members, so they stay few."""
    seconds = in_class(size) * iterations(robust) * outlook.problems
    return Effort.LOW if seconds < _PADDED_MEDIUM_FROM else Effort.MEDIUM
