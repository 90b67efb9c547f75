"""Pre-analysis: the precision and reliability that a network promises before it is measured."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jadjust.errors import NotSolvedError
from jadjust.network.adjustment.records import RelativeEllipse
from jadjust.network.adjustment.result import Adjustment
from jadjust.studies.design import space

_OF_MEASURED_VALUES = ("value", "residual", "standardized", "tau", "weight_factor")


class Figures(NamedTuple):
    """The criteria of a design. Lengths are in metres, and a point error is √(sx² + sy² + sz²).

    Attributes:
        A: The root mean square of the targets' point errors.
        D: The geometric mean of the semi-axes of their joint standard ellipsoid; None for very
            many targets.
        worst: The largest of their point errors.
        worst_point: The target that has it.
        min_redundancy: The least of any observation.
        detectable: The largest among the targets' smallest detectable displacements.
        dof: The degrees of freedom.
    """

    A: float
    D: float | None
    worst: float
    worst_point: str
    min_redundancy: float
    detectable: float
    dof: int


class Detectable(NamedTuple):
    """The smallest displacement that two epochs of this design reveal, whichever way it points.

    Attributes:
        plan: In metres; None if neither x nor y is adjusted.
        height: In metres; None if z is not adjusted.
    """

    plan: float | None
    height: float | None


class Preanalysis:
    """The a priori precision and reliability of a planned network.

    Attributes:
        figures: The criteria, taken over the targets.
        targets: The names of the points that count.
        detectable: The smallest detectable displacement of each adjusted point.
        points: As in an `Adjustment`, and so are the next three.
        observations: Their redundancy and minimal detectable bias.
        relative_ellipses: Of the points that an observation joins.
        excluded: What was left out, and why.
        adjustment: That of values without errors, so its residuals and tests mean nothing.
    """

    def __init__(self, adjustment: Adjustment, targets: list[str]) -> None:
        if not adjustment.converged:
            raise NotSolvedError(adjustment.advice)
        self.adjustment, self.targets = adjustment, targets
        self.points, self.observations = adjustment.points, adjustment.observations
        self.excluded = adjustment.excluded

    def __repr__(self) -> str:
        return f"<Preanalysis: {self.figures}>"

    @property
    def relative_ellipses(self) -> list[RelativeEllipse]:
        """One for each pair of points, neither fixed, that an observation joins in plan."""
        return self.adjustment.relative_ellipses

    @cached_property
    def detectable(self) -> dict[str, Detectable]:
        """For each adjusted point. The difference of two epochs has twice the covariance."""
        from scipy.special import chdtri, chndtrinc

        prepared, settings = self.adjustment.layout, self.adjustment.settings
        scale = {
            axes: math.sqrt(2 * chndtrinc(chdtri(axes, settings.alpha), axes, 1 - settings.power))
            for axes in (1, 2)
        }
        found = {}
        for name in dict.fromkeys(name for name, _ in prepared.coordinates):
            point = self.points[name]
            free = prepared.point_parameters[prepared.table.numbers[name]] >= 0
            axes = int(free[:2].sum())
            found[name] = Detectable(
                scale[axes] * (point.major or 0.0) if axes else None,
                scale[1] * (point.sz or 0.0) if free[2] else None,
            )
        return found

    @cached_property
    def figures(self) -> Figures:
        """The criteria, taken over the targets."""
        points = [self.points[name] for name in self.targets]
        errors = np.array([math.hypot(p.sx or 0, p.sy or 0, p.sz or 0) for p in points])
        return Figures(
            A=float(np.sqrt(np.mean(errors**2))),
            D=self._mean_axis(),
            worst=float(errors.max()),
            worst_point=self.targets[int(errors.argmax())],
            min_redundancy=float(self.adjustment.columns["redundancy"].min()),
            detectable=max(size or 0.0 for name in self.targets for size in self.detectable[name]),
            dof=self.adjustment.dof,
        )

    def to_dict(self) -> dict[str, Any]:
        """What stands under `before` or `after` in the JSON of a design."""
        whole, nothing = self.adjustment.to_dict(), Detectable(None, None)
        for point in whole["points"]:
            point["detectable"], point["detectable_z"] = self.detectable.get(point["id"], nothing)
        return {
            "figures": self.figures._asdict(),
            **{key: whole[key] for key in ("defect", "excluded", "points")},
            "observations": [
                {key: value for key, value in record.items() if key not in _OF_MEASURED_VALUES}
                for record in whole["observations"]
            ],
            "relative_ellipses": whole["relative_ellipses"],
        }

    def _mean_axis(self) -> float | None:
        prepared = self.adjustment.layout
        chosen = space.target_parameters(prepared, self.targets)[1]
        if len(chosen) > space.MOST_FOR_DETERMINANT:
            return None
        held = space.held_by_datum(prepared.problem.datum, chosen).shape[1]
        variances = np.linalg.eigvalsh(self.adjustment.covariance(*self.targets))
        free = variances[len(variances) - len(chosen) + held :]
        return float(np.exp(np.log(free).mean() / 2)) if len(free) and free[0] > 0 else None
