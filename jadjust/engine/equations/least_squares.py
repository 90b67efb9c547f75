"""Observation equations (the Gauss-Markov model) as a `System`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadjust.arrays import PyTree, Scalar, Values
from jadjust.engine.equations.border import Border, NormalFactor
from jadjust.engine.equations.model import Inputs, Model, joined
from jadjust.engine.equations.system import (
    ACCURACY_MARGIN,
    EPSILON,
    LEAST_EFFECT,
    NO_REDUNDANCY,
    LinearizerState,
    ResidualPrecision,
    Step,
    System,
)
from jadjust.engine.equations.whitening import Weights, mix
from jadjust.engine.problem.covariance import FactorRule
from jadjust.engine.problem.linearizers import Linearization, Linearizer, bounded_step
from jadjust.linalg.algebra import Algebra, Stacks
from jadjust.linalg.rows import added, by_column, product, set_at, take, total, with_zero_row

# A difference step moves the predictions by this many times the root of their rounding error.
_ROUNDING_EFFECT = 4
# The merit function's penalty, in multipliers and in violations. With more than the multiplier,
# a step that meets the constraints lowers the merit.
_MULTIPLIER_PENALTY, _VIOLATION_PENALTY = 4, 3


class ObservationEquations(NamedTuple):
    """The problem linearized at one point."""

    residuals: Array  # (n, B), in the observations' units
    jacobians: Stacks  # for each group, in the same units
    stacks: Stacks  # the whitened design matrix A
    unmixed: Stacks
    cost: Array
    gradient: Array  # Aᵀr, (u, B)
    violation: Array  # (c, B): the constraints, then the datum
    normals: Array  # their Jacobian, (c, u, B)
    linearizer_state: LinearizerState


@dataclass(frozen=True)
class LeastSquares(System[ObservationEquations, NormalFactor]):
    """Indirect observations, for the members of one chunk."""

    model: Model
    algebra: Algebra
    linearizer: Linearizer
    observed: Array
    args: PyTree
    weights: Weights

    @classmethod
    def of(
        cls,
        model: Model,
        inputs: Inputs,
        algebra: Algebra,
        linearizer: Linearizer,
        complete: bool = False,
    ) -> "LeastSquares":
        """With `complete`, the members share their weights, and a NaN is an error, not a gap."""
        observed, sigma = model.to_internal(inputs.observed), model.to_internal(inputs.sigma)
        present = jnp.ones((len(observed), 1), bool) if complete else ~jnp.isnan(observed)
        weights = Weights.of(model, sigma, present)
        observed = observed if complete else jnp.where(present, observed, 0.0)
        return cls(model, algebra, linearizer, observed, inputs.args, weights)

    def reweighted(
        self, factors: Array, rule: FactorRule = "bias", may_vanish: bool = True
    ) -> "LeastSquares":
        return replace(self, weights=self.weights.reweighted(self.model, factors, rule, may_vanish))

    @property
    def own_weights(self) -> Array:
        own = jnp.ones_like(self.weights.root)
        for whitener, rows in zip(self.weights.whiteners, self.model.correlated, strict=True):
            own = set_at(own, rows, (whitener**2).sum(1))
        return own

    def with_residuals(self, params: Array, residuals: Array) -> "LeastSquares":
        predicted = self.model.residuals(params, jnp.zeros_like(self.observed), self.args)
        return replace(self, observed=jnp.where(self.present, predicted - residuals, 0.0))

    @property
    def row_count(self) -> Scalar:
        unpadded = self.model.plan.unpadded
        return len(self.observed) if unpadded is None else unpadded[0]

    @property
    def constraint_count(self) -> int:
        datum = self.model.datum
        return self.model.plan.constraint_count + (0 if datum is None else len(datum.pins))

    @property
    def dof(self) -> Array:
        unknowns = self.model.plan.layout.size - self.constraint_count
        return self.present.sum(0, dtype=jnp.int32) - unknowns

    def residuals(self, params: Array) -> Array:
        return self.model.residuals(params, self.observed, self.args)

    def cost(self, residuals: Array) -> Array:
        return _sum_of_squares(self.weights.whiten(self.model, residuals))

    def first_memory(self, params: Array) -> PyTree:
        return self.model.first_memory(self.linearizer, params, self.observed, self.args)

    def size_of(self, params: Array) -> Array:
        return jnp.where(params == 0, 1.0, abs(params))

    def steps(self, params: Array, diagonal: Array, cost: Array) -> Array:
        unpadded = self.model.plan.unpadded
        magnitude = jnp.sqrt(self.magnitude / (len(params) if unpadded is None else unpadded[1]))
        scatter = jnp.sqrt(cost / self.row_count)
        effect = jnp.maximum(_ROUNDING_EFFECT * EPSILON**0.5 * magnitude, LEAST_EFFECT * scatter)
        return bounded_step(effect[None], params, diagonal)

    def linearize(
        self, params: Array, steps: Array | None, memory: PyTree, exact: bool | Array = True
    ) -> ObservationEquations:
        model, plan = self.model, self.model.plan
        hint = self.hint(params, steps, memory, exact)
        parts = model.linearize(self.linearizer, params, self.observed, self.args, hint)
        groups = parts[: len(plan.functions)]
        residuals = joined(part.values for part in groups)
        jacobians = tuple(part.jacobian for part in groups)
        stacks, unmixed = self.weights.design(model, jacobians)
        whitened = self.weights.whiten(model, residuals)
        violation, normals = self._constraints(params, parts[len(groups) :])
        cost, gradient = _sum_of_squares(whitened), self._column_sums(stacks, whitened)
        state = LinearizerState.of(parts, len(groups))
        return ObservationEquations(
            residuals, jacobians, stacks, unmixed, cost, gradient, violation, normals, state
        )

    def relocated(self, local: ObservationEquations, params: Array) -> ObservationEquations:
        """`local`, which was taken at `params` for other observations, with these ones."""
        residuals = self.residuals(params)
        whitened = self.weights.whiten(self.model, residuals)
        violation = jnp.broadcast_to(local.violation, (len(local.violation), residuals.shape[-1]))
        gradient = self._column_sums(local.stacks, whitened)
        return local._replace(residuals=residuals, gradient=gradient, violation=violation)

    def diagonal(self, local: ObservationEquations) -> Array:
        return self._column_sums(local.stacks, None)

    def drift(self, local: ObservationEquations, diagonal: Array) -> Array:
        """How far the columns' squared lengths have moved from `diagonal`, summed over all."""
        scale = with_zero_row(1.0 / diagonal)

        def piece(entries: Array, columns: Values) -> Array:
            return total(entries**2 * take(scale, columns)[:, None], 2)

        stacks = zip(local.stacks, self.model.plan.columns, strict=True)
        rows = joined(added(by_column(piece, *stack)) for stack in stacks)
        # The selection also keeps the products out of XLA's slow library reductions.
        return abs(jnp.where(rows >= 0, rows, jnp.inf).sum(0) - len(diagonal))

    def factor(
        self, local: ObservationEquations, diagonal: Array, shift: Array | None = None
    ) -> NormalFactor:
        datum, general = self.model.datum, self.model.plan.constraint_count
        shift = damping = jnp.zeros_like(diagonal) if shift is None else shift
        stacks, rows, row_scale = local.stacks, local.normals, local.violation
        if self.constraint_count:
            largest = diagonal.max(0, keepdims=True)
            size = jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1.0))
            row_scale = (rows**2 / size[None]).sum(1) ** -0.5
            rows = rows * row_scale[:, None]
        if general:
            # As extra observations the constraints change no solution, and make AᵀA regular.
            stacks = (*stacks, rows[None, :general])
        if datum is not None:
            pinned = (datum.pins[:, None] == jnp.arange(len(diagonal))[None])[..., None]
            shift = shift + jnp.where(pinned.any(0), size, 0.0)
            rows = jnp.concatenate([rows, jnp.where(pinned, jnp.sqrt(size)[None], 0.0)])

        matrix, ratio = self.algebra.factor(stacks, shift)
        noise = (ACCURACY_MARGIN * self.linearizer.accuracy) ** 2
        singular = ~(ratio > max(self.algebra.resolution, noise))
        border = None
        if self.constraint_count:
            border = Border.of(
                lambda right: self.algebra.solve(matrix, right),
                rows,
                self.constraint_count - general,
                jnp.all(damping == 0, axis=0) & (general == 0),
            )
            singular |= border.singular
        return NormalFactor(matrix, border, damping, row_scale, ratio, singular)

    def step(self, factor: NormalFactor, local: ObservationEquations, reach: Scalar = 1.0) -> Step:
        change = self.algebra.solve(factor.matrix, -local.gradient[:, None])[:, 0]
        if factor.border is None:
            descent = -(change * local.gradient).sum(0)
            predicted = descent + (factor.shift * change**2).sum(0)
            return Step(change, jnp.sqrt(abs(descent)), predicted, local.violation)
        violation = local.violation * factor.row_scale
        removed = violation * jnp.reshape(reach, (1, -1))
        change, multipliers = factor.border.constrain(change, removed)
        curvature = -(change * (local.gradient + factor.border.pull(multipliers))).sum(0)
        # The multipliers of the pins are their own part of the curvature.
        general, count = self.model.plan.constraint_count, len(violation)
        curvature -= (multipliers[count:] ** 2).sum(0) + (removed[:general] ** 2).sum(0)
        penalty = _MULTIPLIER_PENALTY * abs(multipliers[:count]) + _VIOLATION_PENALTY * abs(
            violation
        )
        predicted = (
            (change * (factor.shift * change - 2 * local.gradient)).sum(0)
            - curvature
            + (penalty * abs(removed)).sum(0)
        )
        size = jnp.sqrt(abs(curvature) + (violation**2).sum(0))
        return Step(change, size, predicted, penalty * factor.row_scale)

    def residuals_after(self, local: ObservationEquations, change: Array) -> Array:
        return local.residuals + self._times(local.jacobians, change)

    def _times(self, stacks: Stacks, change: Array) -> Array:
        padded, plan = with_zero_row(change), self.model.plan

        def piece(entries: Array, columns: Values) -> Array:
            unknown = (columns < plan.layout.size)[:, None, :, None]
            return total(jnp.where(unknown, entries, 0.0) * take(padded, columns)[:, None], 2)

        groups = zip(stacks, plan.columns, strict=False)
        return joined(added(by_column(piece, *group)) for group in groups)

    def gradient(self, local: ObservationEquations, weighted: Array) -> Array:
        """Aᵀ·`weighted`, where A is divided by the sigmas but has its correlations left in."""
        groups = tuple(self.model.by_group(weighted))
        blocks = zip(self.model.correlated, local.unmixed, strict=True)
        more = (take(weighted, rows.reshape(stack.shape[:2])) for rows, stack in blocks)
        return self._column_sums((*local.stacks[: len(groups)], *local.unmixed), (*groups, *more))

    def move(self, factor: NormalFactor, gradient: Array) -> Array:
        """Q·`gradient`, which keeps to the datum. One factor may serve many gradients."""
        right = gradient[..., None] if len(factor.ratio) == 1 else gradient[:, None]
        move = self.algebra.solve(factor.matrix, right).reshape(gradient.shape)
        if factor.border is None:
            return move
        return factor.border.constrain(move, jnp.zeros((0, move.shape[-1])))[0]

    def effect(self, local: ObservationEquations, move: Array) -> Array:
        """A·`move`, with the A of `gradient`."""
        if self.model.correlations:
            return self.weights.scale(self._times(local.jacobians, move))
        return self._times(local.stacks, move)

    def weighted(self, residuals: Array) -> Array:
        """WᵀW R v, which is Pv but for the factor R that cancels in Baarda's w."""
        return self.weigh(self.weights.scale(residuals))

    def weigh(self, scaled: Array) -> Array:
        """WᵀW·`scaled`."""
        result = scaled
        for whitener, block in zip(self.weights.whiteners, self.model.plan.correlated, strict=True):
            white = product(whitener, take(scaled, block.rows)[:, :, None])
            result = set_at(result, block.rows, product(whitener.swapaxes(1, 2), white)[:, :, 0])
        return result

    def unwhitened(self, white: Array) -> Array:
        """Wᵀ·`white`: for independent unit noise, what `weighted` gives for real errors."""
        result = white
        for whitener, rows in zip(self.weights.whiteners, self.model.correlated, strict=True):
            mixed = product(whitener.swapaxes(1, 2), take(white, rows)[:, :, None])
            result = set_at(result, rows, mixed[:, :, 0])
        return result

    def residual_precision(
        self, factor: NormalFactor, local: ObservationEquations
    ) -> ResidualPrecision:
        groups = len(self.model.plan.functions)
        plain, mixed = local.stacks[:groups], local.stacks[groups:]
        right = self._weighted_design(local)
        explained = self._row_forms(factor, right, right)
        redundancy = variance = 1.0 - joined(explained[:groups])
        own = self.own_weights
        if mixed:
            leverage = self._row_forms(factor, (*plain, *local.unmixed), right)
            for number, rows in enumerate(self.model.correlated, groups):
                shape = (*rows.shape, variance.shape[-1])
                left = take(own, rows) - explained[number].reshape(shape)
                variance = set_at(variance, rows, left)
                redundancy = set_at(redundancy, rows, 1 - leverage[number].reshape(shape))
        unchecked = (variance < NO_REDUNDANCY * own) | (self.weights.root == 0)
        return ResidualPrecision.of(redundancy, variance, unchecked)

    def pair_covariances(
        self, factor: NormalFactor, local: ObservationEquations, partners: Sequence[Values]
    ) -> Array:
        """The covariance of each entry of `weighted` with another of its correlated block.

        `partners` gives the place of that other in the block, (m, b) for each size of block.
        """
        groups, right = len(self.model.plan.functions), self._weighted_design(local)

        def of_partners(blocks: Array, places: Values, axis: int) -> Array:
            return jnp.take_along_axis(blocks, jnp.expand_dims(places, (3 - axis, 3)), axis)

        others = [
            of_partners(a.reshape(*places.shape, *a.shape[2:]), places, 1).reshape(a.shape)
            for a, places in zip(right[groups:], partners, strict=True)
        ]
        explained = self._row_forms(factor, right, (*right[:groups], *others))[groups:]
        found = jnp.zeros(local.residuals.shape)
        blocks = zip(
            self.model.correlated, self.weights.whiteners, partners, explained, strict=True
        )
        for rows, whitener, places, form in blocks:
            weights = (whitener * of_partners(whitener, places, 2)).sum(1)
            found = set_at(found, rows, weights - form.reshape(*rows.shape, -1))
        return found

    def _weighted_design(self, local: ObservationEquations) -> Stacks:
        """WᵀW R A."""
        groups = len(self.model.plan.functions)
        blocks = zip(self.weights.whiteners, local.stacks[groups:], strict=True)
        return (*local.stacks[:groups], *(mix(w.swapaxes(1, 2), a) for w, a in blocks))

    def covariance_blocks(self, factor: NormalFactor) -> tuple[Stacks, Array]:
        blocks, variances = self.algebra.inverse(factor.matrix)
        blocks = blocks[: len(self.model.plan.functions)]
        if factor.border is None:
            return blocks, variances
        left, right = factor.border.low_rank()
        padded_left, padded_right = with_zero_row(left), with_zero_row(right)
        blocks = tuple(
            block - product(take(padded_left, columns), take(padded_right, columns).swapaxes(1, 2))
            for block, columns in zip(blocks, self.model.plan.columns, strict=False)
        )
        # A parameter that the constraints hold has a variance of 0, give or take rounding.
        return blocks, jnp.maximum(variances - total(left * right, 1), 0.0)

    def covariance_times(self, factor: NormalFactor, right: Array) -> Array:
        result = self.algebra.solve(factor.matrix, right)
        if factor.border is None:
            return result
        solved, gain = factor.border.low_rank()
        return result - product(gain[None], product(solved.swapaxes(0, 1)[None], right[None]))[0]

    def _row_forms(self, factor: NormalFactor, left: Stacks, right: Stacks) -> Stacks:
        """aQbᵀ for each row a of `left` and b of `right`."""
        forms, plan = self.algebra.row_forms(factor.matrix, left, right), self.model.plan
        # No observation can see a datum, so only real constraints change these forms.
        if plan.constraints is None or factor.border is None:
            return forms
        solved, gain = map(with_zero_row, factor.border.low_rank())
        return tuple(
            form - total(product(a, take(solved, columns)) * product(b, take(gain, columns)), 2)
            for form, a, b, columns in zip(forms, left, right, plan.columns, strict=True)
        )

    def _column_sums(self, stacks: Stacks, whitened: Stacks | None) -> Array:
        """Aᵀr for whitened residuals, and without them the diagonal of AᵀA."""
        plan, terms = self.model.plan, []
        for number, (stack, columns) in enumerate(zip(stacks, plan.columns, strict=True)):
            other = None if whitened is None else whitened[number][:, :, None]

            def piece(entries: Array, _: Values, other: Array | None = other) -> Array:
                return total(entries * (entries if other is None else other), 1).swapaxes(0, 1)

            terms += by_column(piece, stack, columns)
        return plan.sums.of(joined(terms), plan.layout.size)

    def _constraints(self, params: Array, general: Sequence[Linearization]) -> tuple[Array, Array]:
        size, members = params.shape
        values = [jnp.zeros((0, members)), *(part.values[0] for part in general)]
        normals = [jnp.zeros((0, size, members)), *(part.jacobian[0] for part in general)]
        if (datum := self.model.datum) is not None:
            values.append(jnp.matmul(datum.matrix, params - datum.origin[:, None]))
            normals.append(
                jnp.broadcast_to(datum.matrix[..., None], (*datum.matrix.shape, members))
            )
        return jnp.concatenate(values), jnp.concatenate(normals)


def _sum_of_squares(stacks: Stacks) -> Array:
    return added([(stack.reshape(-1, stack.shape[-1]) ** 2).sum(0) for stack in stacks])
