"""How an adjustment ended."""

from enum import IntEnum

# Internal states, which no result carries.
RUNNING = -1
DEFERRED = -2  # left to a more general path


class Status(IntEnum):
    """How an adjustment ended: the values of `fit.status`.

    Attributes:
        CONVERGED: An undamped step met the stopping rule.
        MAX_ITERATIONS: The cap of `Stop` was reached.
        SINGULAR: A parameter is undetermined, or a condition follows from the others.
        NOT_FINITE: The model or an input is NaN or infinite at the start.
        STALLED: No step lowers the cost, but this is no minimum.
        MAX_REWEIGHTINGS: The robust weights did not settle.
        DIVERGED: Without damping, the steps kept growing.
        CYCLING: Without damping, the iteration returned to an earlier point.

    Example:
        >>> import jadjust as ja
        >>> ja.Status(int(ja.root(lambda x: x - 1, 0.0).status)).label
        'converged'
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    SINGULAR = 2
    NOT_FINITE = 3
    STALLED = 4
    MAX_REWEIGHTINGS = 5
    DIVERGED = 6
    CYCLING = 7

    @property
    def label(self) -> str:
        """The name used in JSON, such as "converged" or "not-finite"."""
        return self.name.lower().replace("_", "-")

    @property
    def message(self) -> str:
        """What happened, with a remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_ITERATIONS: (
        "the cap on iterations was reached; give a better start or raise Stop(max_iterations=...)"
    ),
    Status.SINGULAR: (
        "the normal equations are singular: the observations do not determine every parameter; "
        "fix a datum, add observations or drop the undetermined parameters. Or else a condition "
        "or constraint follows from the others; drop it"
    ),
    Status.NOT_FINITE: (
        "the model, its derivative, an observation or a sigma is NaN or infinite at the start; "
        "check the input, and that no two sighted points coincide"
    ),
    Status.STALLED: (
        "no step lowers the cost although this is no minimum; check that the model is smooth "
        "here, or try another start"
    ),
    Status.MAX_REWEIGHTINGS: (
        "the robust weights did not settle; raise Robust(max_reweightings=...) or use a "
        "smoother weight function"
    ),
    Status.DIVERGED: "the iteration moved away from any solution; start closer or allow damping",
    Status.CYCLING: "the iteration returned to an earlier point; start elsewhere or allow damping",
}
