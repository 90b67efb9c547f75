"""What a study is asked to do, checked before any work."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jax import lax

from jadjust.arrays import Values, array_module
from jadjust.engine.reliability import noncentrality
from jadjust.engine.robust.estimators import Robust, estimator, setting_names, spelled_out
from jadjust.errors import InputError
from jadjust.studies.arguments import between, one_of, whole
from jadjust.studies.stored_settings import continued

_T = TypeVar("_T")
# Each setting's default, and the open interval in which it must lie.
_KINDS: dict[str, dict[str, tuple[float, float, float]]] = {
    "normal": {},
    "correlated": {"rho": (0.5, -1, 1)},
    "t": {"dof": (3.0, 2, math.inf)},
    "laplace": {},
    "contaminated": {"share": (0.05, 0, 1), "scale": (5.0, 0, math.inf)},
}


class RandomNumbers(Protocol):
    """The part of a NumPy generator that `Noise` uses."""

    def standard_normal(self, size: tuple[int, int], /) -> Values: ...

    def standard_exponential(self, size: tuple[int, int], /) -> Values: ...

    def chisquare(self, df: float, size: tuple[int, int], /) -> Values: ...

    def random(self, size: tuple[int, int], /) -> Values: ...


@dataclass(frozen=True)
class Noise:
    """A kind of simulated noise, in units of each observation's sigma."""

    kind: str
    settings: dict[str, float]

    @classmethod
    def parse(cls, text: object) -> "Noise":
        """From a text such as `contaminated:share=0.1:scale=3`."""
        kind, *given = (part.strip() for part in str(text).lower().split(":"))
        if kind not in _KINDS:
            raise InputError(f"unknown noise {text!r}; choose from {', '.join(_KINDS)}")
        known = _KINDS[kind]
        settings = {name: limits[0] for name, limits in known.items()}
        for setting in given:
            name, _, value = (part.strip() for part in setting.partition("="))
            if name not in known:
                raise InputError(f"noise {text!r}: write it like {cls(kind, settings)}")
            try:
                settings[name] = float(value)
            except ValueError:
                settings[name] = math.nan
            _, low, high = known[name]
            if not low < settings[name] < high:
                raise InputError(f"noise {text!r}: {name} must lie between {low} and {high}")
        return cls(kind, settings)

    def __str__(self) -> str:
        return ":".join([self.kind, *(f"{name}={value}" for name, value in self.settings.items())])

    def draw(self, random: RandomNumbers, shape: tuple[int, int]) -> Values:
        """(trials, observations). All kinds reshape the same normal draws."""
        normal = random.standard_normal(shape)
        xp = array_module(normal)
        if self.kind == "t":
            dof = self.settings["dof"]
            return normal * xp.sqrt((dof - 2) / random.chisquare(dof, shape))
        if self.kind == "laplace":
            return normal * xp.sqrt(random.standard_exponential(shape))
        if self.kind == "contaminated":
            wide = random.random(shape) < self.settings["share"]
            return xp.where(wide, self.settings["scale"] * normal, normal)
        return _chained(normal, self.settings["rho"]) if self.kind == "correlated" else normal


def _chained(normal: Values, rho: float) -> Values:
    """Unit noise in which each column has the correlation `rho` with the one before."""
    xp = array_module(normal)

    def following(last: Values, own: Values) -> Values:
        return own * math.sqrt(1 - rho**2) + rho * last

    if xp is np:
        columns: list[Values] = list(itertools.accumulate(normal.T, following))
        return np.stack(columns, axis=1)
    later = lax.scan(lambda last, own: (following(last, own),) * 2, normal[:, 0], normal.T[1:])[1]
    return xp.concatenate([normal[:, :1], later.T], axis=1)


class NamedEstimator(NamedTuple):
    name: str
    robust: Robust | None
    swept: dict[str, object]  # the values that a sweep gave it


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
    noise: Noise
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
            noise=Noise.parse(given["noise"]),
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
        return settings

    def continuing(self, stored: list[str]) -> "StudySettings":
        """These settings for going on with a checkpoint that holds the `stored` estimators."""
        if len(stored) != len(self.estimators):
            return self
        pairs = zip(self.estimators, stored, strict=True)
        named = [one._replace(robust=continued(one.robust, text)) for one, text in pairs]
        return replace(self, estimators=named)

    def scenarios(self, present: np.ndarray) -> list[Scenario]:
        """`present` lists the rows that hold an observation."""
        counts = _distinct(
            max(1, int(n * len(present) + 0.5)) if 0 < n < 1 else int(n) for n in self.outliers
        )
        rows: Iterable[int | None] = present.tolist() if self.positions == "each" else [None]
        if isinstance(self.positions, list):
            rows = self.positions
            if absent := sorted(set(self.positions) - set(present.tolist())):
                raise InputError(
                    f"positions: there is no observation {absent[0]}; "
                    f"they count from 0 to {present[-1]}"
                )
        return _distinct(
            Scenario(count, low, high, row) if count else Scenario(0, 0.0, 0.0, None)
            for count, (low, high), row in itertools.product(counts, self.magnitudes, rows)
        )

    def to_dict(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "estimators": {one.name: spelled_out(one.robust) for one in self.estimators},
            "magnitudes": [low if low == high else [low, high] for low, high in self.magnitudes],
            "noise": str(self.noise),
        }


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
    if isinstance(value, str) and value in ("random", "each"):
        return value
    name = "positions must be 'random', 'each' or rows, and a row"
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
        elif one is None or isinstance(one, Robust) or callable(one):
            robust = Robust(one) if callable(one) else one
            found.append(NamedEstimator(str(name or spelled_out(robust).split(":")[0]), robust, {}))
        else:
            raise InputError(f"an estimator is a text, a Robust or a weight function, not {one!r}")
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
