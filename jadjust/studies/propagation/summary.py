"""Puts the linear figures and those of the trials together."""

import math
from statistics import NormalDist

import numpy as np

from jadjust.engine.robust.estimators import spelled_out
from jadjust.studies.propagation import coverage, remarks
from jadjust.studies.propagation.origin import Origin
from jadjust.studies.propagation.quantity import DerivedQuantity
from jadjust.studies.propagation.result import Propagation
from jadjust.studies.propagation.trials import DrawSettings, PropagatedSample

# Of the largest sigma: the root of a covariance's rounding, and the rounding of a solution.
_NO_SIGMA, _NO_SPREAD = 1e-6, 1e-11
_ROUNDING = 64 * np.finfo(float).eps  # of the values that the function takes and gives


def summarized(
    origin: Origin,
    quantity: DerivedQuantity,
    draws: DrawSettings,
    simulated: PropagatedSample,
    probability: float,
    tolerance: float,
) -> Propagation:
    samples, factor, shape = simulated.samples, draws.factor, quantity.shape
    linear_covariance = factor.value * quantity.linear_covariance(origin.fit)
    linear_sigma = np.sqrt(np.maximum(linear_covariance.diagonal(), 0))
    reach = _coverage_factor(probability, factor.dof) * linear_sigma
    linear = np.column_stack([quantity.value - reach, quantity.value + reach])
    held = _is_held(origin, quantity, samples, linear_sigma)
    allowed = np.where(held, np.inf, tolerance * linear_sigma)
    verdicts = [
        coverage.agreement(sample, draws.trials, probability, *own)
        for sample, *own in zip(samples.T, linear, allowed, strict=True)
    ]
    each = [coverage.intervals(sample, probability) for sample in samples.T]
    found = coverage.Intervals(*np.swapaxes(each, 0, 1).reshape(-1, *shape, 2))
    # Sums of large coordinates would lose the digits in which the trials differ.
    deviations = samples - quantity.value
    covariance = np.atleast_2d(np.cov(deviations, rowvar=False))
    lost = remarks.losses(simulated, draws.trials)
    alarms = [f"{one}; the figures leave them out, and may be biased" for one in lost]
    notes = remarks.on_the_adjustment(origin, factor)
    return Propagation(
        value=quantity.value.reshape(shape)[()],
        linear_sigma=linear_sigma.reshape(shape)[()],
        linear_covariance=linear_covariance,
        linear_interval=linear.reshape(*shape, 2),
        mean=(quantity.value + deviations.mean(axis=0)).reshape(shape)[()],
        sigma=np.sqrt(covariance.diagonal()).reshape(shape)[()],
        covariance=covariance,
        **found._asdict(),
        verdicts=np.reshape(verdicts, shape)[()],
        samples=samples.reshape(-1, *shape),
        trials=draws.trials,
        failures=simulated.failures,
        not_finite=simulated.not_finite,
        probability=probability,
        tolerance=tolerance,
        estimator=spelled_out(origin.robust),
        seed=draws.seed,
        source=(origin.adjustment.network.source or None) if origin.adjustment else None,
        alarms=alarms + remarks.exact_fit(factor) + remarks.jumps(quantity, samples),
        notes=notes + remarks.on_the_sample(quantity, samples, ~held),
    )


def _coverage_factor(probability: float, dof: int | None) -> float:
    if dof is None:
        return NormalDist().inv_cdf((1 + probability) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(dof, (1 + probability) / 2))


def _is_held(
    origin: Origin, quantity: DerivedQuantity, samples: np.ndarray, linear_sigma: np.ndarray
) -> np.ndarray:
    """The components that a fixed point or a constraint holds, where only rounding could differ."""
    flatten = origin.fit._source.layout.flatten
    params, variances = np.asarray(flatten(origin.fit.params)), flatten(origin.fit.variances())
    slopes = np.abs(quantity.slopes(len(params)))
    reach = slopes.sum(axis=0) * math.sqrt(np.abs(variances).max())
    rounding = _NO_SPREAD * reach + _ROUNDING * (np.abs(quantity.value) + np.abs(params) @ slopes)
    return (linear_sigma <= _NO_SIGMA * reach) & (np.ptp(samples, axis=0) <= rounding)
