"""The errors that users are meant to read. Each message names the cause and the remedy."""


class InputError(ValueError):
    """The input is wrong or ambiguous. The command line exits with status 2."""


class NotSolvedError(RuntimeError):
    """The input is well formed but has no solution. The command line exits with status 3."""


class NotConvergedWarning(RuntimeWarning):
    """A result was returned although it did not converge."""
