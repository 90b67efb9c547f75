"""Sequential adjustment: observations go into a state one at a time."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadjust.arrays import is_traced
from jadjust.engine.batch.members import one_member
from jadjust.engine.equations.model import Inputs, Model
from jadjust.engine.fit import Fit
from jadjust.engine.jaxtools.pytrees import STATIC, as_pytree, register
from jadjust.engine.problem.covariance import as_floats
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer
from jadjust.engine.problem.parameters import ParameterLayout, as_params
from jadjust.engine.problem.plan import analyse
from jadjust.engine.sequential import recursion
from jadjust.engine.sequential.arguments import (
    joined,
    moving_pairs,
    numbers_for,
    on_host,
    per_parameter,
    row_mask,
)
from jadjust.engine.sequential.log import ObservationLog, Rejection
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError
from jadjust.linalg.updates import FORMS, packed_place


@register
@dataclass(frozen=True, eq=False, repr=False)
class SequentialState:
    """All that the observations so far say of the parameters. Each method returns a new state.

    `innovations` (predicted less observed), `standardized` and `rejected` describe the
    observations of the last update. `rejections` lists what all updates rejected.
    """

    params: Any
    packed: Any  # the upper triangle of `factor`, column by column
    chi_square: Any
    dof: Any
    converged: Any
    positive_definite: Any
    innovations: Any
    standardized: Any
    rejected: Any
    gate: Any
    linearizer: Any
    method: str = field(metadata=STATIC)

    # The ledger grows, so it is no part of the pytree, and does not pass through compiled code.
    ledger = ObservationLog()

    @property
    def rejections(self) -> tuple[Rejection, ...]:
        return self.ledger.rejections

    @property
    def factor(self) -> Any:
        """Q, Carlson's U, U with D on its diagonal, or T, according to `method`."""
        rows, columns = np.indices((self._layout.size,) * 2)
        xp = numbers_for(self.packed)
        full = xp.asarray(self.packed)[..., packed_place(rows, columns)]
        return full if self.method == "q" else xp.triu(full)

    def covariance(self, aposteriori: bool = False) -> Any:
        """The covariance of the flattened parameters; a posteriori times `chi_square/dof`."""
        matrix = recursion.covariance_of(self.packed, self._layout.size, self.method)
        if not aposteriori:
            return matrix
        factor = jnp.where(self.dof > 0, self.chi_square / jnp.maximum(self.dof, 1), jnp.nan)
        return matrix * factor[..., None, None]

    def update(self, problem: Problem) -> "SequentialState":
        """Add the observations of `problem`, whose model takes this state's parameters."""
        model, inputs, params = self._prepared(problem)
        new = recursion.add_observations(
            model, self.linearizer, inputs, params, self.packed, self.gate, self.method
        )
        state = self._after(new, problem, numbers_for(new).sum(on_host(new.used)))
        if is_traced(new):
            return state
        state._warn()
        tests = (problem.observed, state.rejected, state.innovations, state.standardized)
        return state.with_ledger(self.ledger.updated(*map(np.ravel, tests)))

    def remove(self, problem: Problem, rows: Any = None) -> "SequentialState":
        """Take back the observations `rows` of a `problem` that was added; by default all."""
        model, inputs, params = self._prepared(problem)
        if is_traced(problem.observed):
            raise InputError("remove needs the observed values themselves, not traced ones")
        observed = np.ravel(problem.observed)
        inside = self.ledger.holds(observed)
        leaving = inside.copy() if rows is None else row_mask(rows, len(observed))
        if (leaving & ~inside).any() or not leaving.any():
            raise InputError(
                f"observation {np.argmax(leaving & ~inside)} is not in the state: it was never "
                "added in this row, was rejected, damped or taken back, or came before a time step"
            )
        staying = np.zeros_like(leaving)
        for block in problem.structure.correlated:
            staying[block] = leaving[block].any(1, keepdims=True) & (inside & ~leaving)[block]
        inputs = inputs._replace(observed=np.where(leaving | staying, observed, np.nan)[None])
        new = recursion.remove_observations(
            model, self.linearizer, inputs, params, self.packed, staying, self.method
        )
        if not is_traced(new) and not new.definite:
            raise NotSolvedError(
                "without these observations a parameter is not determined, so they cannot be "
                "taken back; add their replacement first"
            )
        state = self._after(new, problem, -leaving.sum())
        state = replace(state, rejected=np.zeros(problem.structure.shape, bool))
        return state.with_ledger(self.ledger.without(observed, leaving))

    def extend(self, start: Any, prior_variance: Any = 1e6) -> "SequentialState":
        """Add parameters: rows after those of an array, or new entries of a dict."""
        start = as_params(start)
        added, old = ParameterLayout.of(start), self._layout
        variances = per_parameter(prior_variance, added, "prior_variance")
        params = joined(self.params, start)
        layout = ParameterLayout.of(params)
        numbers = np.arange(layout.size)
        source = layout.flatten(
            joined(old.unflatten(numbers[: old.size]), added.unflatten(numbers[old.size :]))
        )
        # The old parameters keep their order, so the factor stays triangular.
        columns, rows = (source[index] for index in np.tril_indices(layout.size))
        xp, count = numbers_for(self.packed, variances), len(self.packed)
        table = [xp.asarray(self.packed), FORMS[self.method].of_variances(variances), xp.zeros(1)]
        place = np.where(rows == columns, count + rows - old.size, -1)
        place = np.where(np.maximum(rows, columns) < old.size, packed_place(rows, columns), place)
        packed, dof = xp.concatenate(table)[place], on_host(self.dof) - added.size
        return replace(self, params=params, packed=packed, dof=dof).with_ledger(self.ledger)

    def predict(self, interval: Any, noise: Any, moving: Any = None) -> "SequentialState":
        """Let the time `interval` pass. `noise` is the variance that a parameter gains per unit.

        Without `moving`, positions stay where they are. `moving` lists pairs of flat indices, a
        position and its constant velocity; one number for `noise` then drives the velocities only.
        """
        layout = self._layout
        pairs = moving_pairs(moving, layout.size)
        interval = as_floats(interval, "interval")
        if interval.ndim or not (is_traced(interval) or 0 <= interval < np.inf):
            raise InputError(f"interval must be one number from 0 up, not {interval}")
        density = per_parameter(noise, layout, "noise", may_be_zero=True)
        if len(pairs) and not isinstance(noise, dict | list | tuple) and np.ndim(noise) == 0:
            density = density * np.isin(np.arange(layout.size), pairs[:, 1])
        params, packed = recursion.time_step(
            layout.flatten(self.params), self.packed, interval, density, pairs, self.method
        )
        state = replace(self, params=layout.unflatten(on_host(params)), packed=packed)
        return state.with_ledger(self.ledger._replace(accepted=np.zeros(0)))

    def with_ledger(self, ledger: ObservationLog) -> "SequentialState":
        state = replace(self)
        if not is_traced(state):
            state.__dict__["ledger"] = ledger
        return state

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.chi_square):
            return f"SequentialState({self.method}; traced or batched)"
        trouble = "" if self.converged else "NOT CONVERGED; "
        trouble += "" if self.positive_definite else "NOT POSITIVE DEFINITE; "
        with np.printoptions(threshold=12):
            return (
                f"SequentialState({trouble}{self.method}, chi_square={float(self.chi_square):.6g}, "
                f"dof={int(self.dof)}, rejected={len(self.rejections)}, "
                f"params={jax.tree.map(np.asarray, self.params)})"
            )

    @property
    def _layout(self) -> ParameterLayout:
        return ParameterLayout.of(self.params, np.ndim(self.chi_square))

    def _prepared(self, problem: Problem) -> tuple[Model, Inputs, Any]:
        if not isinstance(problem, Problem):
            raise InputError(f"a ja.Problem is needed, not {type(problem).__name__}")
        if np.ndim(self.chi_square):
            raise InputError("this is a batch of states; update it under jax.vmap")
        if problem.datum is not None or problem.structure.constraints is not None:
            raise InputError(
                "sequential adjustment takes no constraints and no minimum-norm datum; "
                "fix points, or state the conditions as precise observations"
            )
        layout = self._layout
        inputs = one_member(problem, self.params, layout)
        if problem.structure.indices and not problem.args:
            # Groups need not reach the last parameters.
            reach = max(int(indices.max()) for indices in problem.structure.indices) + 1
            layout = ParameterLayout.of(np.zeros(min(reach, layout.size)))
        return Model.of(problem, analyse(problem, layout).plan), inputs, inputs.start[0]

    def _after(self, new: recursion.Scanned, problem: Problem, gained: Any) -> "SequentialState":
        xp, new = numbers_for(new), jax.tree.map(on_host, new)
        shape, present = problem.structure.shape, ~xp.isnan(problem.observed)
        return replace(
            self,
            params=self._layout.unflatten(new.params),
            packed=new.packed,
            chi_square=on_host(self.chi_square) + new.chi_square,
            dof=on_host(self.dof) + gained,
            converged=on_host(self.converged) & new.converged & new.definite,
            positive_definite=on_host(self.positive_definite) & new.definite,
            innovations=xp.where(present, new.innovations.reshape(shape), np.nan),
            standardized=xp.where(present, new.standardized.reshape(shape), np.nan),
            rejected=present & ~new.used.reshape(shape),
        )

    def _warn(self) -> None:
        if not self.positive_definite and self.method == "q":
            text = (
                "rounding has cost the covariance its positive definiteness or its digits, and the "
                'result is wrong; use method="ud", or a smaller prior_variance'
            )
        elif not self.converged:
            text = (
                "the sequential adjustment did not converge; check that the model is finite at "
                "the start, start closer, or give a smaller prior_variance"
            )
        else:
            return
        warnings.warn(text, NotConvergedWarning, stacklevel=3)


def sequential(
    problem: Problem | Fit,
    start: Any = None,
    *,
    method: str = "ud",
    prior_variance: Any = 1e6,
    gate: float | None = None,
    linearizer: Linearizer | None = None,
) -> SequentialState:
    """Adjust one observation at a time, from `start` with the variance `prior_variance`.

    `method` is "q", "carlson", "ud" or "givens". An observation further than `gate` sigmas from
    its prediction is rejected. Given a `Fit` and no start, the state continues that adjustment.

    >>> import jadjust as ja
    >>> state = ja.sequential(ja.Problem(lambda x: x, [2.0]), [0.0], prior_variance=1e12)
    >>> state.update(ja.Problem(lambda x: x, [4.0])).params.round(6).tolist()
    [3.0]
    """
    if method not in FORMS:
        raise InputError(f"method must be one of {', '.join(FORMS)}, not {method!r}")
    limit = as_floats(np.inf if gate is None else gate, "gate")
    if limit.ndim or not (is_traced(limit) or limit > 0):
        raise InputError(f"gate must be a positive number of sigmas, or None, not {gate}")
    if linearizer is not None and not isinstance(linearizer, Linearizer):
        raise InputError(f"linearizer must be a Linearizer such as ja.Secant(), not {linearizer!r}")
    nothing, yes = np.zeros(0), np.array(True)
    rest = (yes, yes, nothing, nothing, nothing > 0, limit, as_pytree(linearizer or Autodiff()))
    if isinstance(problem, Fit):
        return _continued(problem, start, method, rest)
    if start is None:
        raise InputError("give a ja.Problem and its start, or a finished Fit")
    start = as_params(start)
    layout = ParameterLayout.of(start)
    diagonal = FORMS[method].of_variances(per_parameter(prior_variance, layout, "prior_variance"))
    columns, rows = np.tril_indices(layout.size)
    packed = numbers_for(diagonal).where(rows == columns, diagonal[rows], 0.0)
    state = SequentialState(start, packed, np.zeros(()), np.array(-layout.size), *rest, method)
    return state.with_ledger(ObservationLog(accepted=nothing)).update(problem)


def _continued(fit: Fit, start: Any, method: str, rest: tuple[Any, ...]) -> SequentialState:
    if start is not None or np.ndim(fit.status):
        raise InputError("to continue an adjustment, give one Fit and no start")
    if not is_traced(fit.status) and not fit.converged:
        raise InputError("the adjustment did not converge, so it cannot be continued")
    packed = recursion.factor_of(fit.covariance(), method)
    problem = fit._source.problem
    if problem.datum is not None or problem.structure.constraints is not None:
        raise InputError(
            "an adjustment with constraints or a minimum-norm datum has a singular covariance, "
            "and cannot be continued; fix points instead"
        )
    numbers = (fit.params, packed, fit.chi_square, on_host(fit.dof).astype(int))
    state = SequentialState(*jax.tree.map(on_host, numbers), *rest, method)  # type: ignore[call-arg]
    if is_traced(state, problem.observed):
        return state
    # An observation that lost weight would be taken out with more than it brought in.
    whole, present = np.ravel(fit.weight_factors) == 1, ~np.isnan(np.ravel(fit.residuals))
    if (whole == present).all():
        return state
    return state.with_ledger(ObservationLog.of(np.ravel(problem.observed), whole))
