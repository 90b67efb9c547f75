"""The result of adjusting a network, in the user's names."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jadjust.engine import reliability
from jadjust.errors import InputError
from jadjust.network.adjustment import precision, quality
from jadjust.network.adjustment.document import document
from jadjust.network.adjustment.influence import Influence, influence
from jadjust.network.adjustment.records import (
    AdjustedObservation,
    AdjustedPoint,
    Estimate,
    Orientation,
    RelativeEllipse,
    Suspect,
    VarianceComponent,
)
from jadjust.network.adjustment.solution import AdjustmentSettings, Solution, solve_network
from jadjust.network.network import Network
from jadjust.report.displayed import Displayed


class Adjustment(Displayed):
    """An adjusted network. Statistics are computed when they are first asked for.

    Sigmas, ellipses and covariances are scaled by the estimated variance factor where
    `aposteriori` is true. `fit` is the engine's result, and `layout` names its rows and columns.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.layout, self.fit, self.settings = solution.layout, solution.fit, solution.settings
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

    def __repr__(self) -> str:
        left_out = f", {len(self.excluded)} things left out" if self.excluded else ""
        return (
            f"<Adjustment: {self.status}, {len(self.layout.rows)} observations, "
            f"chi-square {self.chi_square:.6g} on {self.dof} degrees of freedom{left_out}>"
        )

    @cached_property
    def points(self) -> dict[str, AdjustedPoint]:
        return {point.id: point for point in precision.points(self._solution, self._scale)}

    @cached_property
    def observations(self) -> list[AdjustedObservation]:
        """Those that were used, in their order."""
        return list(self.each_observation())

    def each_observation(self) -> Iterator[AdjustedObservation]:
        """The same one at a time, which saves memory on a very large network."""
        return quality.observations(self._solution, self.columns)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The numbers of `observations` as arrays, with NaN for None."""
        return quality.columns(self._solution)

    @cached_property
    def global_test(self) -> reliability.GlobalTest | None:
        return reliability.global_test(self.chi_square, self.dof, self.network.confidence)

    @cached_property
    def suspects(self) -> list[Suspect]:
        """The observations that fail their test, worst first."""
        return quality.suspects(self._solution)

    @cached_property
    def variance_components(self) -> list[VarianceComponent]:
        return self._solution.variance_components()

    @cached_property
    def relative_ellipses(self) -> list[RelativeEllipse]:
        """One for each pair of points, neither fixed, that an observation joins in plan."""
        return list(self.each_relative_ellipse())

    def each_relative_ellipse(self) -> Iterator[RelativeEllipse]:
        return precision.relative_ellipses(self._solution, self._scale)

    @property
    def ellipse_scale(self) -> float:
        """What turns a standard ellipse into one of the network's `confidence`."""
        dof = self.dof if self.aposteriori else None
        return reliability.ellipse_scale(self.network.confidence, dof)

    @cached_property
    def orientations(self) -> list[Orientation]:
        table = self.layout.table
        found = {key: self._estimate(table.coordinates + k) for key, k in table.setups.items()}
        return [
            Orientation(*key, estimate[0] % math.tau, estimate[1])
            for key, estimate in found.items()
            if estimate
        ]

    @cached_property
    def unknowns(self) -> dict[str, Estimate]:
        """The extra unknowns, such as a scale."""
        found = {name: self._estimate(slot) for name, slot in self.layout.table.extras.items()}
        return {name: Estimate(*estimate) for name, estimate in found.items() if estimate}

    def covariance(self, *names: str) -> np.ndarray:
        """The covariance of the named points' coordinates, in turn, and of named unknowns.

        A point brings those of x, y, z that it has in the result. Fixed ones have no variance.
        """
        slots = np.concatenate(self._slots(names))
        parameters = self.layout.parameter_of[slots]
        picks = np.zeros((len(self.layout.slots), len(slots)))
        picks[parameters[parameters >= 0], np.flatnonzero(parameters >= 0)] = 1
        product = self._solution.covariance_times(picks)[parameters]
        return self._scale * np.where(parameters[:, None] >= 0, product, 0.0)

    def derived(self, function: Callable[..., Any], *names: str) -> Estimate:
        """The value and sigma of `function`, which is pure JAX, by automatic differentiation.

        It is given an array of coordinates for each point named, and a number for each unknown.
        """
        import jax

        slots = self._slots(names)
        values = self._solution.values[np.concatenate(slots)]
        bounds = np.cumsum([0, *map(len, slots)]).tolist()

        def flat(vector: Any) -> Any:
            parts = (
                vector[low:high] if str(name) in self.network.points else vector[low]
                for name, low, high in zip(names, bounds, bounds[1:], strict=False)
            )
            return (jax.numpy.asarray(function(*parts)),) * 2

        gradient, value = map(np.asarray, jax.jit(jax.jacfwd(flat, has_aux=True))(values))
        variance = np.einsum("...i,ij,...j->...", gradient, self.covariance(*names), gradient)
        return Estimate(value[()], np.sqrt(np.maximum(variance, 0))[()])

    def relative_ellipse(self, first: str, second: str) -> RelativeEllipse:
        """The same as in `relative_ellipses`, for any two points."""
        first, second = str(first), str(second)
        slots = self._slots((first, second))
        for name, own in zip((first, second), slots, strict=True):
            if name not in self.network.points or list(own[:2] % 3) != [0, 1]:
                raise InputError(f"{name} has no x and y in the result")
        difference = np.zeros((2, len(slots[0]) + len(slots[1])))
        difference[:, :2], difference[:, len(slots[0]) :][:, :2] = -np.eye(2), np.eye(2)
        covariance = difference @ self.covariance(first, second) @ difference.T
        return RelativeEllipse((first, second), *map(float, reliability.error_ellipses(covariance)))

    def effect(self, observation: int) -> dict[str, dict[str, float]]:
        """How a blunder of the minimal detectable size would move every coordinate."""
        rows = np.flatnonzero(self.layout.rows == observation)
        if not len(rows):
            raise InputError(f"observation {observation} is not part of the adjustment")
        bias = self.columns["mdb"][rows[0]]
        if np.isnan(bias):
            label = self.network.observations[observation].label
            raise InputError(f"nothing checks the {label}, so a blunder of any size goes unseen")
        shifts = bias * self._solution.linearized.shifts(rows)[:, 0]
        moved: dict[str, dict[str, float]] = {}
        for (name, axis), shift in zip(self.layout.coordinates, shifts.tolist(), strict=False):
            moved.setdefault(name, {})[axis] = shift
        return moved

    def influence(self, *names: str) -> Influence:
        """How each observation and control coordinate moves these points (by default all).

        Robust weights are held at their final values.
        """
        return influence(self._solution, list(map(str, names)))

    def to_datum(self, points: Iterable[str] | None = None) -> "Adjustment":
        """The S-transformation to the minimum-norm datum of `points` (by default all).

        The shape, the residuals and their tests stay. It is exact for any size of rotation.
        """
        network = self.network.with_datum(points)
        for name, found in self.points.items():
            # Without given coordinates, a point keeps to those of this result.
            point = network.points[name]
            lacking = {a: getattr(found, a) for a in point.adjusted if getattr(point, a) is None}
            network.points[name] = replace(point, **lacking)
        moved = Adjustment(solve_network(network, self.settings._replace(free=False)))
        if not moved.defect:
            raise InputError("the observed coordinates give the datum; there is none to choose")
        if moved.dof != self.dof or len(moved.layout.rows) != len(self.layout.rows):
            raise InputError(
                "releasing the fixed points changes more than the datum; "
                "adjust network.with_datum(points) instead"
            )
        return moved

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust adjust --json` writes."""
        return {
            key: list(value) if isinstance(value, Iterator) else value
            for key, value in document(self).items()
        }

    def _estimate(self, slot: int) -> tuple[float, float] | None:
        if (parameter := self.layout.parameter_of[slot]) < 0:
            return None
        variance = self._scale * self._solution.variances[parameter]
        return float(self._solution.values[slot]), float(np.sqrt(variance))

    def _slots(self, names: tuple[str, ...]) -> list[np.ndarray]:
        if not names:
            raise InputError("name at least one point or unknown")
        table, found = self.layout.table, []
        for name in map(str, names):
            if name in self.network.points:
                slots = 3 * table.numbers[name] + np.arange(3)
            else:
                slots = np.array([table.extras[name]] if name in table.extras else [], dtype=int)
            found.append(slots[np.isfinite(self._solution.values[slots])])
            if not len(found[-1]):
                raise InputError(f"the result has no point or unknown named {name!r}")
        return found


def adjust(
    network: Network,
    *,
    linearizer: Any = None,
    robust: Any = None,
    free: bool = False,
    scale_groups: bool = False,
    alpha: float = reliability.ALPHA,
    power: float = reliability.POWER,
) -> Adjustment:
    """Adjust all that the observations determine; `excluded` lists the rest, with reasons.

    `robust` is a `Robust`, an estimator's name, or True for the default. `free` gives the
    minimum-norm datum to any part that has none. `scale_groups` rescales each group's sigmas
    until its variance component is 1. `alpha` and `power` belong to each observation's test.
    """
    reliability.noncentrality(alpha, power)
    settings = AdjustmentSettings(linearizer, robust, free, scale_groups, alpha, power)
    return Adjustment(solve_network(network, settings))
