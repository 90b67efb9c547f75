"""What a checkpoint must have in common with the study that resumes it."""

import json
from collections.abc import Mapping
from dataclasses import Field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from jadjust.engine.jaxtools.dispatch import to_jax
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.robust.estimators import Robust
from jadjust.studies.montecarlo.experiment import Experiment
from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.own.draws import OwnNoise
from jadjust.studies.montecarlo.own.estimators import EstimatorRunner, OwnEstimator
from jadjust.studies.stored_settings import changes, estimator_changes, stored_rule, text_changes

# Far above what rounding or another release's iteration does to a probe.
_PROBE_TOLERANCE = 1e-4
_PROBE_ROUNDING = 1e-12  # relative, for a probe that is itself huge
# A user's functions are tried on so many trials, and an estimator, which may be slow, on so many.
_PROBED_TRIALS, _PROBED_ADJUSTMENTS = 256, 4


class Identity:
    """`stored` is plain JSON. `usual` holds the default of each of the study's settings."""

    def __init__(self, experiment: Experiment, usual: Mapping[str, object]) -> None:
        self._settings, self._usual = experiment.settings, usual
        self._correlated = bool(experiment.subject.problem.correlations)
        linearizer, self._usual_linearizer = _linearizer_texts(experiment.subject.linearizer)
        plain = experiment.settings.to_dict() | {"free": experiment.subject.is_free}
        del plain["estimators"]  # their names change no figure
        stored = {
            "estimators": [one.text for one in experiment.settings.estimators],
            "noise": plain.pop("noise"),
            "linearizer": linearizer,
            "settings": plain,
            "probes": {name: np.nan_to_num(v).tolist() for name, v in _probes(experiment).items()},
        }
        self.stored = json.loads(json.dumps(stored))

    def changes(self, old: Mapping[str, Any]) -> list[str]:
        """A phrase for each way in which an earlier `stored` is of another study."""
        new, estimators = self.stored, self._settings.estimators
        found = changes(old["settings"], new["settings"], self._usual)
        noise = self._settings.noise
        usual_noise = str(Noise.parse(noise.kind) if isinstance(noise, Noise) else noise)
        for name, usual in (("noise", usual_noise), ("linearizer", self._usual_linearizer)):
            found += text_changes(name, old[name], new[name], usual)
        if len(old["estimators"]) != len(estimators):
            return [*found, f"it has {len(old['estimators'])} estimators, not {len(estimators)}"]
        for number, (text, one) in enumerate(zip(old["estimators"], estimators, strict=True), 1):
            robust = one.method
            if isinstance(robust, OwnEstimator):
                found += text_changes(f"estimator {number}", text, one.text, one.text)
                continue
            if robust is not None and not self._correlated:
                robust = replace(robust, correlated=stored_rule(text))  # it changes no figure
            found += estimator_changes(f"estimator {number}", text, robust)
        return found or [
            f"the {name} changed"
            for name, values in new["probes"].items()
            if len(was := old["probes"].get(name, values)) != len(values)
            or not np.allclose(was, values, rtol=_PROBE_ROUNDING, atol=_PROBE_TOLERANCE)
        ]


def _probes(experiment: Experiment) -> dict[str, np.ndarray]:
    """Numbers that change with the functions and the problem, but not with how those are held.

    Their names are stored in checkpoints.
    """
    subject, count = experiment.subject, len(experiment.subject.exact)
    sizes, first = to_jax((np.linspace(0.1, 12, count)[:, None], np.zeros(1, int)))
    robusts = [
        one.method for one in experiment.settings.estimators if isinstance(one.method, Robust)
    ]
    weighted = [np.ravel(robust.weight_factors(sizes, first)) for robust in robusts]
    problem = (
        subject.exact / subject.sigma,
        np.log(subject.sigma),
        subject.coloured(np.ones((1, count)))[0] / subject.sigma,
        subject.redundancy,
        np.log(subject.deviations[subject.deviations > 0]),
    )
    return {
        "random draws": np.asarray(experiment.sampler.unit_noise(range(1)))[0, :8],
        "network or problem": np.concatenate(problem),
        "damping functions": np.array([factors @ (1 + np.ravel(sizes)) for factors in weighted]),
    } | _own_probes(experiment)


def _own_probes(experiment: Experiment) -> dict[str, np.ndarray]:
    """What the user's functions make of the first trials."""
    settings, subject, sampler = experiment.settings, experiment.subject, experiment.sampler
    runners = [one for one in experiment.adjusters if isinstance(one, EstimatorRunner)]
    if not (
        runners
        or settings.figures
        or settings.outlier_model
        or isinstance(settings.noise, OwnNoise)
    ):
        return {}
    trials = range(_PROBED_TRIALS)
    *_, last = spoiled = list(sampler.with_outliers(trials, sampler.without_outliers(trials)))
    biases = np.stack([one.each_observation(0.0) for one in spoiled])
    found = {
        "noise or outlier model": _mixed(np.concatenate([sampler.unit_noise(trials)[None], biases]))
    }
    few = last.observed[:_PROBED_ADJUSTMENTS]
    errors = [subject.errors(run(few)) / subject.error_scale[None] for run in runners]
    found["estimators of your own"] = _mixed(np.array(errors))
    if (figures := experiment.figures) is not None:
        values = np.nan_to_num(figures(figures.made_up(_PROBED_TRIALS))) - figures.origins[:, None]
        # Figures may be of any size, and logarithms make the tolerance a relative one.
        spread = np.maximum(abs(values).max(1, keepdims=True), np.finfo(float).tiny)
        found["figures of your own"] = np.append(_mixed(values / spread), np.log(spread))
    return found


def _mixed(tables: np.ndarray) -> np.ndarray:
    """One number for each table, to which every entry adds with a weight of its own."""
    return np.array([np.nan_to_num(t).ravel() @ np.cos(np.arange(t.size)) for t in tables])


def _linearizer_texts(linearizer: Linearizer) -> tuple[str, str]:
    """Its class and settings as text, and the same with the defaults."""
    name = type(linearizer).__name__
    own: tuple[Field[object], ...] = fields(linearizer) if is_dataclass(linearizer) else ()
    given = "".join(f":{field.name}={getattr(linearizer, field.name)}" for field in own)
    return name + given, name + "".join(f":{field.name}={field.default}" for field in own)
