"""Pre-analysis: the precision and reliability that a network promises before it is measured."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jadjust.errors import NotSolvedError
from jadjust.network.adjustment.document import document
from jadjust.network.adjustment.result import Adjustment
from jadjust.studies.design import space

_OF_MEASURED_VALUES = ("value", "residual", "standardized", "tau", "weight_factor")


class Figures(NamedTuple):
    """In metres. A point error is √(sx² + sy² + sz²).

    `A` is the root mean square of the targets' point errors, and `worst` the largest. `D` is the
    geometric mean of the semi-axes of their joint standard ellipsoid; None for very many targets.
    """

    A: float
    D: float | None
    worst: float
    worst_point: str
    min_redundancy: float
    detectable: float  # the largest among the targets
    dof: int


class Detectable(NamedTuple):
    """The smallest displacement that two epochs of this design reveal, whichever way it points."""

    plan: float | None
    height: float | None


class Preanalysis:
    """`points`, `observations` and `relative_ellipses` are as in an `Adjustment`.

    `adjustment` is that of values without errors, so its residuals and tests mean nothing.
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
    def relative_ellipses(self) -> list[Any]:
        return self.adjustment.relative_ellipses

    @cached_property
    def detectable(self) -> dict[str, Detectable]:
        """For each adjusted point. The difference of two epochs has twice the covariance."""
        from scipy.special import chdtri, chndtrinc

        layout, settings = self.adjustment.layout, self.adjustment.settings
        scale = {
            axes: math.sqrt(2 * chndtrinc(chdtri(axes, settings.alpha), axes, 1 - settings.power))
            for axes in (1, 2)
        }
        found = {}
        for name in dict.fromkeys(name for name, _ in layout.coordinates):
            point, free = (
                self.points[name],
                layout.point_parameters[layout.table.numbers[name]] >= 0,
            )
            axes = int(free[:2].sum())
            found[name] = Detectable(
                scale[axes] * (point.major or 0.0) if axes else None,
                scale[1] * (point.sz or 0.0) if free[2] else None,
            )
        return found

    @cached_property
    def figures(self) -> Figures:
        points = [self.points[name] for name in self.targets]
        errors = np.array([math.hypot(p.sx or 0, p.sy or 0, p.sz or 0) for p in points])
        return Figures(
            float(np.sqrt(np.mean(errors**2))),
            self._mean_axis(),
            float(errors.max()),
            self.targets[int(errors.argmax())],
            float(self.adjustment.columns["redundancy"].min()),
            max(size or 0.0 for name in self.targets for size in self.detectable[name]),
            self.adjustment.dof,
        )

    def to_dict(self) -> dict[str, Any]:
        whole, nothing = document(self.adjustment), Detectable(None, None)
        points = list(whole["points"])
        for point in points:
            point["detectable"], point["detectable_z"] = self.detectable.get(point["id"], nothing)
        return {
            "figures": self.figures._asdict(),
            "defect": whole["defect"],
            "excluded": whole["excluded"],
            "points": points,
            "observations": [
                {key: value for key, value in record.items() if key not in _OF_MEASURED_VALUES}
                for record in whole["observations"]
            ],
            "relative_ellipses": list(whole["relative_ellipses"]),
        }

    def _mean_axis(self) -> float | None:
        layout = self.adjustment.layout
        parameters = space.target_parameters(layout, self.targets)
        chosen = parameters[parameters >= 0]
        if len(chosen) > space.MOST_FOR_DETERMINANT:
            return None
        held = space.held_by_datum(layout.problem.datum, chosen).shape[1]
        variances = np.linalg.eigvalsh(self.adjustment.covariance(*self.targets))
        free = variances[len(variances) - len(chosen) + held :]
        return float(np.exp(np.log(free).mean() / 2)) if len(free) and free[0] > 0 else None
