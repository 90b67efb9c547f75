"""What a reader must know beside the figures. Alarms are also given as warnings."""

import math

import numpy as np

from jadjust.errors import listing
from jadjust.studies.propagation.origin import REJECTED, Origin
from jadjust.studies.propagation.quantity import DerivedQuantity
from jadjust.studies.propagation.trials import PropagatedSample, VarianceFactor

# Half and full turns in radians, degrees and gon. A gap between trials that is one of them, to
# within this share, is taken for an angle that wraps.
_TURNS, _NEAR_A_TURN = np.array([math.pi, math.tau, 180, 360, 200, 400]), 0.1
# One normal trial in 400 holds 3% of the variance. This share shows a tail that may have none.
_DOMINANT = 0.1
# If more of an angle's trials are a quarter turn off, it has no clear direction.
_FAR_ROUND = 0.05
# Residuals a thousand times smaller than their sigmas come from computed values, or from chance.
_EXACT_FIT = 1e-6


def component_names(shape: tuple[int, ...]) -> list[str]:
    return [f"f{list(index) or ''}" for index in np.ndindex(shape)]


def losses(simulated: PropagatedSample, trials: int) -> list[str]:
    """A sentence for each way in which trials were lost."""
    told = []
    if failures := simulated.failures:
        reasons = ", ".join(f"{count:,} {status}" for status, count in failures.items())
        told.append(f"{sum(failures.values()):,} of {trials:,} trials did not converge ({reasons})")
    if simulated.not_finite:
        told.append(f"the function is not finite in {simulated.not_finite:,} of {trials:,} trials")
    return told


def exact_fit(factor: VarianceFactor) -> list[str]:
    """The alarm for noise that was scaled to nothing."""
    if factor.value >= _EXACT_FIT:
        return []
    return [
        f"the observations fit almost exactly, and their variance factor of {factor.value:.2g} "
        "leaves the intervals no width; aposteriori=False takes the stated sigmas"
    ]


def jumps(quantity: DerivedQuantity, samples: np.ndarray) -> list[str]:
    """The alarms for angles that were given no period."""
    told = []
    for name, sample, period in zip(
        component_names(quantity.shape), samples.T, quantity.period, strict=True
    ):
        spread = np.ptp(sample)
        if period or not np.isclose(spread, _TURNS, _NEAR_A_TURN).any():
            continue
        if np.diff(np.sort(sample)).max() > (1 - _NEAR_A_TURN) * spread:
            told.append(
                f"{name} jumps by {spread:.4g} between trials, like an angle that wraps; if it is "
                "one, its figures are wrong until you give its period="
            )
    return told


def on_the_adjustment(origin: Origin, factor: VarianceFactor) -> list[str]:
    told, result = [], origin.adjustment
    if factor.dof is not None:
        told.append(
            f"The variances are scaled by the estimated factor {factor.value:.4g}, with "
            f"{factor.dof} degrees of freedom. Both intervals allow for its error by Student's t, "
            "which also widens the sigma of the trials; aposteriori=False takes the stated sigmas."
        )
    if len(rows := np.flatnonzero(origin.rejected)):
        names = [f"observation {row}" for row in rows]
        if result is not None:
            names = [result.network.observations[row].label for row in result.layout.rows[rows]]
        told.append(
            f"The trials leave out what kept less than {REJECTED:.0%} of its weight: "
            f"{listing(names)}."
        )
    is_plain = result is not None and result.settings.reweighting is None
    if result is not None and (result.suspect_points or (is_plain and result.suspects)):
        told.append("The adjustment has suspects, and neither interval allows for a blunder.")
    if result is not None and result.excluded:
        told.append(
            f"The adjustment left out {len(result.excluded)} points or observations; "
            "its `excluded` gives the reasons."
        )
    return told


def on_the_sample(quantity: DerivedQuantity, samples: np.ndarray, varies: np.ndarray) -> list[str]:
    heavy, round_about = [], []
    slopes = quantity.gradient[:, quantity.arguments.parameters >= 0]
    kinked = np.flatnonzero(~np.isfinite(slopes).all(axis=1)).tolist()
    for index in np.flatnonzero(varies).tolist():
        sample, period = samples[:, index], quantity.period[index]
        squares = (sample - sample.mean()) ** 2
        if squares.max() > _DOMINANT * squares.sum():
            heavy.append(index)
        if period and np.mean(np.abs(sample - quantity.value[index]) > period / 4) > _FAR_ROUND:
            round_about.append(index)
    names = np.array(component_names(quantity.shape))
    findings = {
        "A few trials decide the mean and sigma of {}; rely on the intervals.": heavy,
        "The trials of {} go round the circle, which is cut opposite the value.": round_about,
        "There is no derivative of {} at the solution, and so no linear sigma.": kinked,
    }
    return [text.format(listing(names[which])) for text, which in findings.items() if which]
