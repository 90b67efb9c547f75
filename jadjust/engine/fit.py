"""The result of an adjustment."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jadjust import devices
from jadjust.arrays import Values, array_module, is_traced, is_tracing
from jadjust.engine.iterate.iteration import History
from jadjust.engine.jaxtools.dispatch import to_jax
from jadjust.engine.jaxtools.pytrees import register
from jadjust.engine.quality.precision import FitInputs, Index, Name, precision
from jadjust.engine.status import Status
from jadjust.errors import InputError

T = TypeVar("T")
F = TypeVar("F", bound="Fit")

# Far more than differences of a noisy model scatter by, and less than any sigma is read to.
_SAME_VARIANCE = 1e-3


@register
@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `solve`: a pytree of arrays.

    From `solve_batch`, each has a leading axis of members, and `fits[i]` is one member. Statistics
    are computed when they are first asked for, with the final robust weights.

    Attributes:
        params: The solution, in the shape of the start.
        residuals: Adjusted minus observed, and NaN for a missing observation.
        chi_square: vᵀPv.
        dof: The degrees of freedom.
        iterations: How many there were, rejected steps included.
        status: A value of `Status`.
        history: With `history=True`, a record of each iteration and reweighting.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> fit = ja.solve(ja.Problem(lambda x: x * jnp.ones(4), [9.0, 10.0, 10.0, 11.0]), 0.0)
        >>> print(round(float(fit.variances()), 6), fit.redundancy.round(6))
        0.25 [0.75 0.75 0.75 0.75]
    """

    params: Any
    residuals: Array
    chi_square: Array
    dof: Array
    iterations: Array
    status: Array
    history: History | None
    _reweightings: Array | None
    _factors: Array | None
    _source: FitInputs

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        known = self.__dict__.get("_converged")
        if known is None:
            status = array_module(self.status).asarray(self.status)
            known = self._placed(status == int(Status.CONVERGED))
            if not is_traced(known):
                self.__dict__["_converged"] = known
        return cast(Array, known)

    @property
    def reweightings(self) -> Array:
        """How often the robust weights were changed."""
        if self._reweightings is not None:
            return self._reweightings
        return cast(Array, self._placed(np.zeros(self.status.shape, np.int32)))

    @property
    def weight_factors(self) -> Array:
        """What robust reweighting divided each variance by; 0 for a missing observation."""
        if self._factors is not None:
            return self._factors
        xp = array_module(self.residuals)
        return self._placed(xp.where(xp.isnan(self.residuals), 0.0, 1.0))

    @property
    def redundancy(self) -> Array:
        """The diagonal of QvP. It sums to `dof`."""
        return self._precision("tests")[0]

    @property
    def standardized(self) -> Array:
        """Baarda's w, which is v/√Qv without correlations. NaN without redundancy."""
        return self._precision("tests")[1]

    @property
    def blunder_sigma(self) -> Array:
        """The sigma with which a blunder in each observation is estimated, 1/√(PQvP)ᵢᵢ."""
        return self._precision("tests")[2]

    def variances(self, aposteriori: bool = False) -> Any:
        """The variance of each parameter, in the shape of `params`.

        Args:
            aposteriori: Whether to multiply by `chi_square/dof`.
        """
        flat = self._scaled(self._precision("variances")[0], aposteriori)
        return self._placed(self._source.layout.unflatten(array_module(flat).asarray(flat)))

    def covariance(self, aposteriori: bool = False) -> Array:
        """The dense covariance of the flattened parameters, and NaN if the adjustment is singular.

        Args:
            aposteriori: Whether to multiply by `chi_square/dof`. That is NaN where `dof` is 0.
        """
        return self.covariance_times(np.eye(self._source.layout.size), aposteriori)

    def covariance_times(self, matrix: ArrayLike, aposteriori: bool = False) -> Array:
        """`covariance() @ matrix`, without forming the covariance.

        Args:
            matrix: A vector or a matrix with a row for each parameter.
            aposteriori: Whether to multiply by `chi_square/dof`.
        """
        right, size = array_module(matrix).asarray(matrix, float), self._source.layout.size
        if right.ndim not in (1, 2) or len(right) != size:
            raise InputError(f"the matrix needs {size} rows, but has shape {right.shape}")
        (result,) = self._precision("times", right if right.ndim == 2 else right[:, None])
        return self._scaled(result if right.ndim == 2 else result[..., 0], aposteriori)

    def covariance_blocks(self, aposteriori: bool = False) -> tuple[Array, ...]:
        """For each group, the (m, k, k) covariances among the values that its rows touch.

        Args:
            aposteriori: Whether to multiply by `chi_square/dof`.
        """
        return tuple(self._scaled(block, aposteriori) for block in self._precision("blocks"))

    def __getitem__(self, index: Index) -> "Fit":
        if self.status.ndim == 0:
            raise TypeError("this is one adjustment, not a batch")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"there is no member {index} in a batch of {len(self.status)}")

        def pick(leaf: Values) -> Array:
            return to_jax(array_module(leaf, index).asarray(leaf)[index])

        if self.status.ndim > self._source.batch_axes:
            return jax.tree.map(pick, self)
        picked = jax.tree.map(pick, replace(self, _source=None))  # type: ignore[arg-type]
        picked = replace(picked, _source=self._source.members(index, picked.status.ndim == 0))
        vars(picked)["_witness"] = vars(self).get("_witness")
        return picked

    def __repr__(self) -> str:
        if is_traced(self.status) or not hasattr(self.status, "shape"):
            return "Fit(traced)"
        status = np.asarray(self.status)
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            told = ", ".join(f"{n} {Status(c).label}" for c, n in zip(codes, counts, strict=True))
            return f"Fit({status.size} members: {told})"
        verdict = "converged" if status == 0 else f"NOT CONVERGED: {Status(int(status)).message}"
        with np.printoptions(threshold=12):
            params = jax.tree.map(np.asarray, self.params)
            return (
                f"Fit({verdict}; iterations={int(self.iterations)}, "
                f"chi_square={float(self.chi_square):.6g}, dof={int(self.dof)}, params={params})"
            )

    def _placed(self, values: T) -> T:
        return to_jax(values)

    def _precision(self, wanted: Name, matrix: Values | None = None) -> tuple[Array, ...]:
        if self.status.ndim > self._source.batch_axes:
            # Under vmap(solve) every leaf has gained an axis.
            return jax.vmap(lambda fit: fit._precision(wanted, matrix))(self)
        known = self.__dict__.setdefault("_known", {})
        if wanted in known:
            return known[wanted]
        if (witness := vars(self).get("_witness")) is not None:
            witness._refuse_change()
        solution = (self.params, self.residuals, self._factors)
        with devices.following(self.status):
            found, factor = precision(self._source, *solution, wanted, matrix, known.get("factor"))
            found = self._placed(found)
        if not is_traced(found, factor):
            known.update((name, value) for name, value in found.items() if name != "times")
            known["factor"] = factor
        return cast("tuple[Array, ...]", found[wanted])

    def _refuse_change(self) -> None:
        solution = (self.params, self.residuals, self._factors)
        now = precision(self._source.renewed(), *solution, "variances", None)[0]["variances"][0]
        then = self._precision("variances")[0]
        if not is_traced(now) and not np.allclose(now, then, _SAME_VARIANCE, 0, equal_nan=True):
            raise InputError(
                "a callback, a custom derivative rule or the linearizer gives other results than "
                "when this batch was solved; ask for its statistics before changing what they "
                "read, or solve again"
            )

    def _scaled(self, values: Array, aposteriori: bool) -> Array:
        if not aposteriori:
            return values
        xp = array_module(values, self.chi_square)
        dof = xp.asarray(self.dof)
        factor = xp.where(dof > 0, xp.asarray(self.chi_square) / xp.maximum(dof, 1), xp.nan)
        return self._placed(
            xp.asarray(values) * factor.reshape(dof.shape + (1,) * (values.ndim - dof.ndim))
        )


class NumpyFit(Fit):
    """One fit whose arrays stay NumPy's. Handing them to JAX takes as long as a small solution."""

    def _placed(self, values: T) -> T:
        return values

    def for_jax(self) -> Fit:
        *arrays, source = (getattr(self, field.name) for field in fields(self))
        fit, known = Fit(*[*to_jax(arrays), source]), dict(vars(self).get("_known", {}))
        vars(fit)["_known"] = {"factor": known.pop("factor", None), **to_jax(known)}
        return fit


def secured(fit: F) -> F:
    """Guard the statistics against Python code, such as a callback, whose values cannot be kept.

    One adjustment gets them at once. Of a batch one member does, and later shows any change.
    """
    if not fit._source.is_live or is_traced(fit) or is_tracing():
        return fit
    one = fit[int(np.argmin(fit.status != 0))] if fit.status.ndim else fit
    one._precision("variances")
    if one is not fit:
        vars(fit)["_witness"] = one
    return fit
