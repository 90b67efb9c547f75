"""What an adjustment holds and lists. `Adjustment` adds the questions that take arguments."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jadjust.engine import reliability
from jadjust.network.adjustment import precision, quality
from jadjust.network.adjustment.records import (
    AdjustedObservation,
    AdjustedPoint,
    Estimate,
    Orientation,
    RelativeEllipse,
    Suspect,
    VarianceComponent,
)
from jadjust.network.adjustment.solution import Solution


class AdjustmentFigures:
    """The base of `Adjustment`, which describes the attributes."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.layout, self.fit, self.settings = solution.prepared, solution.fit, solution.settings
        self.network = self.layout.network
        self.status: str = solution.status.label
        self.advice: str = solution.status.message
        self.converged = bool(self.fit.converged)
        self.iterations = solution.iterations
        self.dof = int(self.fit.dof)
        self.defect = self.layout.defect
        self.chi_square = float(self.fit.chi_square)
        self.variance_factor = self.chi_square / self.dof if self.dof > 0 else None
        self.aposteriori = self.network.aposteriori and self.dof > 0
        self.excluded = self.layout.excluded
        self.notes = self.network.notes + self.layout.notes
        self._scale = self.chi_square / self.dof if self.aposteriori else 1.0

    @cached_property
    def points(self) -> dict[str, AdjustedPoint]:
        """Every point that has a fixed or an adjusted coordinate, by name."""
        return {point.id: point for point in precision.points(self._solution, self._scale)}

    @cached_property
    def observations(self) -> list[AdjustedObservation]:
        """Those that were used, in their order."""
        return list(self.each_observation())

    def each_observation(self) -> Iterator[AdjustedObservation]:
        """`observations` one at a time, which saves memory on a very large network."""
        return quality.observations(self._solution, self.columns)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The numbers of `observations` as arrays, with NaN for None."""
        return quality.columns(self._solution)

    @cached_property
    def global_test(self) -> reliability.GlobalTest | None:
        """The two-sided test of the variance factor; None without redundancy."""
        return reliability.global_test(self.chi_square, self.dof, self.network.confidence)

    @cached_property
    def suspects(self) -> list[Suspect]:
        """The observations that would explain the misfit, worst first."""
        return quality.suspects(self._solution)

    @cached_property
    def variance_components(self) -> list[VarianceComponent]:
        """For each group of observations, how well its sigmas fit its residuals."""
        return self._solution.variance_components()

    @cached_property
    def relative_ellipses(self) -> list[RelativeEllipse]:
        """One for each pair of points, neither fixed, that an observation joins in plan."""
        return list(self.each_relative_ellipse())

    def each_relative_ellipse(self) -> Iterator[RelativeEllipse]:
        """`relative_ellipses` one at a time, which saves memory on a very large network."""
        return precision.relative_ellipses(self._solution, self._scale)

    @property
    def ellipse_scale(self) -> float:
        """What turns a standard ellipse into one of the network's `confidence`."""
        dof = self.dof if self.aposteriori else None
        return reliability.ellipse_scale(self.network.confidence, dof)

    @cached_property
    def orientations(self) -> list[Orientation]:
        """One for each set of directions."""
        table = self.layout.table
        found = {key: self._estimate(table.coordinates + k) for key, k in table.setups.items()}
        return [
            Orientation(*key, estimate[0] % math.tau, estimate[1])
            for key, estimate in found.items()
            if estimate
        ]

    @cached_property
    def unknowns(self) -> dict[str, Estimate]:
        """The extra unknowns, such as a scale, by name."""
        found = {name: self._estimate(slot) for name, slot in self.layout.table.extras.items()}
        return {name: Estimate(*estimate) for name, estimate in found.items() if estimate}

    def _estimate(self, slot: int) -> tuple[float, float] | None:
        if (parameter := self.layout.parameter_of[slot]) < 0:
            return None
        variance = self._scale * self._solution.variances[parameter]
        return float(self._solution.values[slot]), float(np.sqrt(variance))
