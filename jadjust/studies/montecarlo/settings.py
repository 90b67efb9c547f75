"""What a study is asked to do, checked before any work."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import NamedTuple, TypeVar

import numpy as np

from jadjust.engine.reliability import noncentrality
from jadjust.engine.robust.estimators import Robust, estimator, setting_names, spelled_out
from jadjust.errors import InputError, listing
from jadjust.studies.arguments import between, one_of, whole
from jadjust.studies.montecarlo.noise import Noise
from jadjust.studies.montecarlo.own.checks import name_of
from jadjust.studies.montecarlo.own.draws import OwnNoise, OwnOutliers
from jadjust.studies.montecarlo.own.estimators import OwnEstimator
from jadjust.studies.montecarlo.own.figures import FigureFunction
from jadjust.studies.stored_settings import continued

_T = TypeVar("_T")
Method = Robust | OwnEstimator | None
# What a row of the result, or of the per-trial file, holds already.
_TAKEN = re.compile(
    r"(success|missed|wrong|extra|false_alarm|breakdown|failed)(_rate)?|failures|first_failed"
    r"|estimator|versus|swept|outliers|magnitude|observation|trials?|row|status|worst_trial|network"
    r"|rmse|relative_rmse|bias|efficiency|coverage|good_excluded|good_weight_loss|chi_square"
    r"|iterations|reweightings|(baseline_)?square_error|both_solved|networks|wins|losses"
    r"|(parameter_|(error|residual|weight|planted) ).*"
    r"|.*_(interval|between|each|range|low|high|trials)"
)


class NamedEstimator(NamedTuple):
    name: str
    method: Method
    swept: dict[str, object]  # the values that a sweep gave it

    @property
    def text(self) -> str:
        """With all its settings."""
        method = self.method
        return str(method) if isinstance(method, OwnEstimator) else spelled_out(method)


class Scenario(NamedTuple):
    """Each outlier's size is drawn evenly from `low` to `high` sigmas."""

    outliers: int
    low: float
    high: float
    observation: int | None  # the row of the first outlier, unless that is random too

    def to_dict(self) -> dict[str, object]:
        return {
            "outliers": self.outliers,
            "magnitude": (self.low + self.high) / 2,
            "magnitude_range": None if self.low == self.high else [self.low, self.high],
            "observation": self.observation,
        }


@dataclass(frozen=True)
class StudySettings:
    """All that decides the figures. See `study` for the meanings."""

    estimators: list[NamedEstimator]
    outliers: list[float]
    magnitudes: list[tuple[float, float]]
    positions: str | list[int]
    signs: str
    noise: Noise | OwnNoise
    replace_noise: bool
    outliers_on: str
    outlier_model: OwnOutliers | None
    figures: dict[str, FigureFunction]
    trials: int
    seed: int
    draws: str
    confidence: float
    excluded_below: float
    breakdown_sigmas: float
    ellipses: str
    minimal_biases: bool
    alpha: float
    power: float

    @classmethod
    def of(cls, *, sweep: Mapping[str, object] | None, **given: object) -> "StudySettings":
        """Checks the user's values. `given` has one for each field, and may hold others."""
        settings = cls(
            estimators=_named_estimators(given["estimators"], sweep or {}),
            outliers=_distinct(map(_outliers, _listed("outliers", given["outliers"]))),
            magnitudes=_distinct(map(magnitude_range, _listed("magnitudes", given["magnitudes"]))),
            positions=_positions(given["positions"]),
            signs=one_of("signs", given["signs"], "random", "positive"),
            noise=OwnNoise(noise) if callable(noise := given["noise"]) else Noise.parse(noise),
            replace_noise=bool(given["replace_noise"]),
            outliers_on=one_of("outliers_on", given["outliers_on"], "observations", "vectors"),
            outlier_model=_outlier_model(given["outlier_model"]),
            figures=_figures(given["figures"]),
            trials=whole("trials", given["trials"], 1),
            seed=whole("seed", given["seed"], 0),
            draws=one_of("draws", given["draws"], "host", "device"),
            confidence=between("confidence", given["confidence"]),
            excluded_below=between("excluded_below", given["excluded_below"]),
            breakdown_sigmas=between("breakdown_sigmas", given["breakdown_sigmas"], 0, math.inf),
            ellipses=one_of("ellipses", given["ellipses"], "nominal", "own"),
            minimal_biases=bool(given["minimal_biases"]),
            alpha=between("alpha", given["alpha"]),
            power=between("power", given["power"]),
        )
        noncentrality(settings.alpha, settings.power)  # refuses a power below alpha
        settings._check_planting()
        return settings

    def _check_planting(self) -> None:
        usual = self.positions == "random" and self.signs == "random"
        if self.outlier_model is not None and not (usual and self.outliers_on == "observations"):
            raise InputError(
                "an outlier_model decides where outliers lie, and their signs; "
                "leave out positions, signs and outliers_on"
            )

    def continuing(self, stored: list[str]) -> "StudySettings":
        """These settings for going on with a checkpoint that holds the `stored` estimators."""
        if len(stored) != len(self.estimators):
            return self
        named = [
            one._replace(method=continued(one.method, text))
            if isinstance(one.method, Robust)
            else one
            for one, text in zip(self.estimators, stored, strict=True)
        ]
        return replace(self, estimators=named)

    def scenarios(self, places: np.ndarray, population: int) -> list[Scenario]:
        """`places` lists the rows that can hold an outlier, or at which such a vector begins.

        A share of outliers is one of the `population`.
        """
        rows: Iterable[int | None] = places.tolist() if self.positions == "each" else [None]
        if isinstance(self.positions, list):
            rows = self.positions
            if absent := sorted(set(self.positions) - set(places.tolist())):
                raise InputError(
                    f"positions: no vector begins at row {absent[0]}; "
                    f"they do at {listing(map(str, places))}"
                    if self.outliers_on == "vectors"
                    else f"positions: there is no observation {absent[0]}; "
                    f"they count from 0 to {places[-1]}"
                )
        counts = _distinct(outlier_count(number, population) for number in self.outliers)
        return _distinct(
            Scenario(count, low, high, row) if count else Scenario(0, 0.0, 0.0, None)
            for count, (low, high), row in itertools.product(counts, self.magnitudes, rows)
        )

    def to_dict(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "estimators": {one.name: one.text for one in self.estimators},
            "magnitudes": [low if low == high else [low, high] for low, high in self.magnitudes],
            "noise": str(self.noise),
            "outlier_model": self.outlier_model and str(self.outlier_model),
            "figures": list(self.figures) or None,
        }


def outlier_count(number: float, population: int) -> int:
    """A share is rounded, to at least one."""
    return max(1, int(number * population + 0.5)) if 0 < number < 1 else int(number)


def _outlier_model(value: object) -> OwnOutliers | None:
    if value is not None and not callable(value):
        raise InputError(f"outlier_model must be a function, not {value!r}")
    return None if value is None else OwnOutliers(value)


def _figures(given: object) -> dict[str, FigureFunction]:
    listed = [] if given is None or isinstance(given, Mapping) else _listed("figures", given)
    found: dict[str, FigureFunction] = {}
    for name, one in (
        given.items()
        if isinstance(given, Mapping)
        else zip(map(name_of, listed), listed, strict=True)
    ):
        if not (isinstance(name, str) and name and callable(one)):
            raise InputError("figures are functions of a trial, or a dict that names them")
        if name in found or _TAKEN.fullmatch(name):
            raise InputError(f"a figure's name, {name!r}, is taken; give it another in a dict")
        found[name] = one
    return found


def _listed(name: str, values: object) -> list[object]:
    """One value, or several."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    if not (found := list(values)):
        raise InputError(f"{name} is empty; give at least one")
    return found


def _distinct(values: Iterable[_T]) -> list[_T]:
    return list(dict.fromkeys(values))


def _outliers(value: object) -> float:
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    return whole("outliers, unless a share below 1,", value, 0)


def _positions(value: object) -> str | list[int]:
    if isinstance(value, str) and value in ("random", "each", "least-redundant"):
        return value
    name = "positions must be 'random', 'each', 'least-redundant' or rows, and a row"
    return _distinct(whole(name, row, 0) for row in _listed("positions", value))


def magnitude_range(value: object) -> tuple[float, float]:
    given = _listed("a range of magnitudes", value)
    ends = [float(end) if isinstance(end, Real) else math.nan for end in given]
    if not (len(ends) <= 2 and 0 <= ends[0] <= ends[-1] < math.inf):
        raise InputError(
            f"a magnitude must be a number of sigmas from 0 up, or a rising pair, not {value!r}"
        )
    return ends[0], ends[-1]


def _named_estimators(estimators: object, sweep: Mapping[str, object]) -> list[NamedEstimator]:
    if isinstance(estimators, str):
        estimators = [text.strip() for text in estimators.split(",")]
    found: list[NamedEstimator] = []
    for item in _listed("estimators", estimators):
        name, one = (item, estimators[item]) if isinstance(estimators, Mapping) else (None, item)
        if isinstance(one, str):
            found += _swept(str(name or one), one, sweep)
        elif isinstance(one, OwnEstimator):
            found.append(NamedEstimator(str(name or name_of(one.function)), one, {}))
        elif one is None or isinstance(one, Robust) or callable(one):
            robust = Robust(one) if callable(one) else one
            found.append(NamedEstimator(str(name or spelled_out(robust).split(":")[0]), robust, {}))
        else:
            raise InputError(
                f"an estimator is a text, a Robust, a weight function or an OwnEstimator, "
                f"not {one!r}"
            )
    for key in sweep:
        if not any(key in one.swept for one in found):
            raise InputError(f"sweep: no estimator that is given by name has a setting {key!r}")
    names = [one.name for one in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"the estimator {twice[0]!r} is given twice; leave one out, or name them in a dict"
        )
    return found


def _swept(name: str, text: str, sweep: Mapping[str, object]) -> list[NamedEstimator]:
    keys = [key for key in sweep if key in setting_names(text)]
    found = []
    for values in itertools.product(*(_listed(f"the sweep of {key}", sweep[key]) for key in keys)):
        swept = dict(zip(keys, values, strict=True))
        suffix = "".join(f":{key}={value}" for key, value in swept.items())
        found.append(NamedEstimator(name + suffix, estimator(text + suffix), swept))
    return found
