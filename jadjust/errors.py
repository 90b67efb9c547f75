"""The errors that users are meant to read. Each message names the cause and the remedy."""

import warnings
from collections.abc import Iterable
from functools import partial


class InputError(ValueError):
    """The input is wrong or ambiguous. The command line exits with status 2.

    For a file, the message begins with its name and, where there is one, the line.

    Example:
        >>> import jadjust as ja
        >>> try:
        ...     ja.read("example:bridge")
        ... except ja.InputError as error:
        ...     print(error)
        example:bridge: there is no such example; choose example:dam or example:grid
    """


class NotSolvedError(RuntimeError):
    """The input is well formed but has no solution. The command line exits with status 3.

    Example:
        >>> import jadjust as ja
        >>> only = ja.Problem(lambda x: x, [2.0])
        >>> try:
        ...     ja.sequential(only, [0.0]).remove(only)
        ... except ja.NotSolvedError as error:
        ...     print(str(error).partition(",")[0])
        without these observations a parameter is not determined
    """


class NotConvergedWarning(RuntimeWarning):
    """A result was returned although it did not converge. Its `converged` is false.

    `warnings.simplefilter("error", ja.NotConvergedWarning)` turns it into an exception.

    Example:
        >>> import jadjust as ja, warnings
        >>> cube = ja.Problem(lambda x: x**3, [8.0])
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = ja.solve(cube, [50.0], stop=ja.Stop(max_iterations=1))
        >>> bool(fit.converged), caught[-1].category.__name__
        (False, 'NotConvergedWarning')
    """


# For `with`, where the caller reports a failure itself.
quietly = partial(warnings.catch_warnings, action="ignore", category=NotConvergedWarning)


def is_out_of_memory(error: BaseException) -> bool:
    """JAX has no class for a device's lack of memory, only these words."""
    return type(error).__name__ in ("JaxRuntimeError", "XlaRuntimeError") and any(
        words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory")
    )


def out_of_memory() -> NotSolvedError:
    return NotSolvedError(
        "the device has run out of memory; split the batch, give a study a smaller chunk, "
        'or use the CPU with --device cpu or ja.use_device("cpu")'
    )


def listing(names: Iterable[object], most: int = 6) -> str:
    """For a message, such as "A, B, C and 4 more"."""
    listed = list(names)
    more = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(map(str, listed[:most])) + more
