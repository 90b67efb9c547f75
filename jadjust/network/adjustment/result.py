"""The result of adjusting a network, in the user's names."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jadjust.arrays import UserFunction
from jadjust.engine import reliability
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.robust.estimators import Robust
from jadjust.errors import InputError
from jadjust.network.adjustment.document import document
from jadjust.network.adjustment.figures import AdjustmentFigures
from jadjust.network.adjustment.influence import Influence, influence
from jadjust.network.adjustment.records import Estimate, RelativeEllipse
from jadjust.network.adjustment.solution import AdjustmentSettings
from jadjust.network.adjustment.steps import solve_network
from jadjust.network.network import Network
from jadjust.report.displayed import Displayed


class Adjustment(AdjustmentFigures, Displayed):
    """An adjusted network, which `ja.adjust` returns. `print` gives its summary.

    Units are metres and radians. Lists such as `points`, `observations` and `suspects` are computed
    when they are first asked for.

    Attributes:
        network: The network that was adjusted.
        converged: Whether the coordinates can be used.
        status: "converged", or the reason why not.
        advice: What to do about that reason.
        unsettled_points: The names of the points that keep it from converging.
        iterations: How many were taken in all.
        dof: The degrees of freedom.
        defect: How many motions a minimum-norm datum removed.
        chi_square: vᵀPv, with the final weights.
        variance_factor: `chi_square` over `dof`; None without redundancy.
        aposteriori: Whether sigmas, ellipses and covariances are scaled by the variance factor.
        excluded: What was left out, each with its `reason`.
        notes: The warnings.
        fit: The engine's result.
        layout: Its `rows` give each of the fit's rows its observation, and its `coordinates`
            each parameter's point and axis. The rest of it is internal.
        settings: The arguments of `adjust`; internal.

    Example:
        >>> import jadjust as ja
        >>> result = ja.adjust(ja.read("example:dam"))
        >>> result.converged, result.dof, result.suspects
        (True, 61, [])
        >>> round(1000 * result.points["D4"].major, 1)  # in mm
        0.7
    """

    def __repr__(self) -> str:
        left_out = f", {len(self.excluded)} things left out" if self.excluded else ""
        return (
            f"<Adjustment: {self.status}, {len(self.layout.rows)} observations, "
            f"chi-square {self.chi_square:.6g} on {self.dof} degrees of freedom{left_out}>"
        )

    def covariance(self, *names: str) -> np.ndarray:
        """The joint covariance of some points' coordinates and extra unknowns.

        Args:
            names: The points and unknowns, in the order of the rows. A point brings those of
                x, y, z that it has in the result. Fixed ones have no variance.
        """
        slots = np.concatenate(self._slots(names))
        parameters = self.layout.parameter_of[slots]
        picks = np.zeros((len(self.layout.slots), len(slots)))
        picks[parameters[parameters >= 0], np.flatnonzero(parameters >= 0)] = 1
        product = self._solution.covariance_times(picks)[parameters]
        return self._scale * np.where(parameters[:, None] >= 0, product, 0.0)

    def derived(self, function: UserFunction, *names: str) -> Estimate:
        """The value and sigma of any function of the result, by automatic differentiation.

        Args:
            function: Pure JAX. It is given an array of coordinates for each point named, and a
                number for each unknown, and returns a number or an array.
            names: The points and unknowns, in the order of its arguments.
        """
        slots = self._slots(names)
        values = self._solution.values[np.concatenate(slots)]
        bounds = np.cumsum([0, *map(len, slots)]).tolist()

        def flat(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
            parts = (
                vector[low:high] if str(name) in self.network.points else vector[low]
                for name, low, high in zip(names, bounds, bounds[1:], strict=False)
            )
            return (jax.numpy.asarray(function(*parts)),) * 2

        gradient, value = map(np.asarray, jax.jit(jax.jacfwd(flat, has_aux=True))(values))
        variance = np.einsum("...i,ij,...j->...", gradient, self.covariance(*names), gradient)
        return Estimate(value[()], np.sqrt(np.maximum(variance, 0))[()])

    def relative_ellipse(self, first: str, second: str) -> RelativeEllipse:
        """The same as in `relative_ellipses`, for any two points.

        Args:
            first: The name of one point.
            second: The name of the other.
        """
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
        """How a blunder of the minimal detectable size would move every coordinate.

        Args:
            observation: The index in the network of the observation that would hold it.

        Returns:
            For each adjusted point, the shift along each of its adjusted axes.
        """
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
        """How each observation and control coordinate moves the adjusted coordinates.

        Robust weights are held at their final values.

        Args:
            names: The points whose coordinates are wanted; by default all.
        """
        return influence(self._solution, list(map(str, names)))

    def to_datum(self, points: Iterable[str] | None = None) -> "Adjustment":
        """The S-transformation to the minimum-norm datum of other points.

        The shape, the residuals and their tests stay. It is exact for any size of rotation.

        Args:
            points: The names of the points that carry the new datum; by default all.

        Raises:
            InputError: The fixed points constrain more than the datum, or there is none to choose.
        """
        network = self.network.with_datum(points)
        for name, found in self.points.items():
            # Without given coordinates, a point keeps to those of this result.
            point = network.points[name]
            lacking = {a: getattr(found, a) for a in point.adjusted if getattr(point, a) is None}
            network.points[name] = replace(point, **lacking)
        # The network has its means and its corrections already.
        same = self.settings._replace(free=False, corrections=None, reduce_rounds=False)
        moved = Adjustment(solve_network(network, same))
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

    def _lazy_dict(self) -> dict[str, Any]:
        return document(self, lazy=True)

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
    linearizer: Linearizer | None = None,
    robust: Robust | str | bool | None = None,
    free: bool = False,
    scale_groups: bool = False,
    alpha: float = reliability.ALPHA,
    power: float = reliability.POWER,
    corrections: str | Sequence[str] | None = None,
    reduce_rounds: bool = False,
) -> Adjustment:
    """Adjust all that the observations determine; `excluded` lists the rest, with reasons.

    Start coordinates are computed where they are missing. If the iteration does not converge,
    the result says so, and a `NotConvergedWarning` is given.

    Args:
        network: From `ja.read`, or built with `ja.Network`.
        linearizer: How derivatives are taken; by default `Autodiff()`.
        robust: Down-weights outliers. It is a `Robust`, an estimator's name such as "huber", or
            True for the default estimator.
        free: Gives the minimum-norm datum to any part that has none.
        scale_groups: Rescales each group's sigmas until its variance component is 1.
        alpha: The false-alarm rate of each observation's test.
        power: The chance that this test finds a minimal detectable bias.
        corrections: Those of "scale", "refraction" and "tilt" to estimate for each station.
        reduce_rounds: Adjusts the mean of each sight's faces and rounds, and not every reading.

    Returns:
        The coordinates with their precision, and the observations with their tests.

    Raises:
        InputError: An argument is wrong.
        NotSolvedError: Most of the network has no datum, or nothing in it can be adjusted.

    Example:
        >>> import jadjust as ja
        >>> network = ja.Network()
        >>> network.add_point("A", z=100.0, fix="z")
        >>> network.add_point("B", adj="z")
        >>> for value in (1.002, 0.998, 1.003):
        ...     _ = network.observe("dh", "A", "B", value=value, sigma=0.002)
        >>> point = ja.adjust(network).points["B"]
        >>> round(point.z, 4), round(point.sz, 4)
        (101.001, 0.0015)
    """
    reliability.noncentrality(alpha, power)  # it refuses wrong values before the work
    settings = AdjustmentSettings(
        linearizer, robust, free, scale_groups, alpha, power, corrections, reduce_rounds
    )
    return Adjustment(solve_network(network, settings))
