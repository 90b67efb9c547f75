"""Checks of arguments that several kinds of study share."""

from numbers import Real
from typing import NamedTuple, SupportsInt

from jadjust.arrays import PyTree
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.errors import InputError
from jadjust.network.network import Network
from jadjust.network.problem.definition import NetworkProblem
from jadjust.network.problem.preparation import prepare


class PosedProblem(NamedTuple):
    """A problem and its start. Only a network has the other fields."""

    problem: Problem
    start: PyTree
    prepared: NetworkProblem | None = None
    source: str | None = None  # the name of its file
    unit: str | None = None  # of its coordinates


def pose(
    caller: str, given: object, start: PyTree, free: bool, linearizer: Linearizer | None = None
) -> PosedProblem:
    """Takes a network, or a problem with its start. Errors name the function `caller`."""
    if isinstance(given, Problem):
        if free or (start is None and not isinstance(given, Conditions)):
            raise InputError(f"a Problem is given as {caller}(problem, start), and without `free`")
        return PosedProblem(given, start)
    if not isinstance(given, Network):
        raise InputError(
            f"{caller} takes a Network or a Problem, not {type(given).__name__}; "
            "read a file with jadjust.read(path)"
        )
    if start is not None:
        raise InputError("a network has its own start; name the other settings")
    prepared = prepare(given, free, linearizer)
    prepared.warn_of_exclusions()
    return PosedProblem(prepared.problem, prepared.start, prepared, given.source or None, "m")


def whole(name: str, value: object, low: int) -> int:
    is_whole = isinstance(value, Real) and not isinstance(value, bool) and value % 1 == 0
    if is_whole and isinstance(value, SupportsInt) and int(value) >= low:
        return int(value)
    raise InputError(f"{name} must be a whole number from {low} up, not {value!r}")


def between(name: str, value: object, low: float = 0, high: float = 1) -> float:
    """Neither end is allowed."""
    if not (isinstance(value, Real) and low < float(value) < high):
        raise InputError(f"{name} must lie between {low} and {high}, not {value!r}")
    return float(value)


def one_of(name: str, value: object, *choices: str) -> str:
    if value not in choices:
        listed = f"{', '.join(choices[:-1])} or {choices[-1]}"
        raise InputError(f"{name} must be {listed}, not {value!r}")
    return str(value)
