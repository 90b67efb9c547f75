"""`ja.Network`: the plain data of a network, and the way from it to a problem."""

from typing import TYPE_CHECKING

import numpy as np

from jadjust.network.model.data import NetworkData

if TYPE_CHECKING:
    from jadjust.engine.problem.definition import Problem


class Network(NetworkData):
    """A survey network: points and observations, in metres and radians.

    Read one with `ja.read`, or begin with an empty one and call `add_point` and `observe`.
    Observations may name points that are not declared; the adjustment lists them as excluded.
    Each argument is also an attribute, which may be changed.

    Args:
        points: The points by name, in the order of the input.
        observations: The observations, in the order of the input.
        correlated: The covariances of runs of observations; see `correlate`.
        frame: Where the axes point, and which way angles turn.
        description: A text for the head of reports.
        sigma_apriori: The standard deviation of unit weight. It changes no result.
        confidence: The probability of confidence ellipses and of the global test.
        aposteriori: Whether reported sigmas are scaled by the estimated variance factor.
        notes: What the reader of the file wants the user to know.
        source: The name of the file, for messages.
        kinds: The user's own kinds of observation by name; `observe` adds them.
        unknowns: The start values of extra unknowns by name; see `add_unknown`.
        field_checks: What the checks of a field file's readings found, as tables by name.

    Example:
        >>> import jadjust as ja
        >>> loop = ja.Network()
        >>> loop.add_point("A", z=100.0, fix="z")
        >>> loop.add_point("B", adj="z")
        >>> _ = loop.observe("dh", "A", "B", value=1.503, sigma=0.001)
        >>> _ = loop.observe("dh", "B", "A", value=-1.501, sigma=0.001)
        >>> round(ja.adjust(loop).points["B"].z, 4)
        101.502
    """

    def problem(self, free: bool = False) -> tuple["Problem", np.ndarray]:
        """The least-squares problem and its start, for `solve` and `solve_batch`.

        Rows are the usable observations in their order. If any were left out, a warning says so.

        Args:
            free: Give a part that lacks a datum the minimum-norm one over all its points.

        Returns:
            The problem, and the start of its parameters: the adjusted coordinates point by point,
            then the orientations, then the extra unknowns.

        Raises:
            NotSolvedError: If the network lacks a datum, or nothing in it can be adjusted.
        """
        # Imported here, so that building or reading a network does not load JAX.
        from jadjust.engine.problem.capture import released
        from jadjust.network.problem.preparation import prepare

        prepared = prepare(self, free=free)
        prepared.warn_of_exclusions()
        return released(prepared.problem), prepared.start
