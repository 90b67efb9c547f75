"""`ja.Network`: the plain data of a network, and the way from it to a problem."""

from typing import TYPE_CHECKING

import numpy as np

from jadjust.network.model.data import NetworkData

if TYPE_CHECKING:
    from jadjust.engine.problem.definition import Problem


class Network(NetworkData):
    """A survey network: points and observations, in metres and radians."""

    def problem(self, free: bool = False) -> tuple["Problem", np.ndarray]:
        """The least-squares problem and its start, for `solve` and `solve_batch`.

        Rows are the usable observations in their order. If any were left out, a warning says so.
        """
        # Imported here, so that building or reading a network does not load JAX.
        from jadjust.network.problem.preparation import prepare

        prepared = prepare(self, free=free)
        prepared.warn_of_exclusions()
        return prepared.problem, prepared.start
