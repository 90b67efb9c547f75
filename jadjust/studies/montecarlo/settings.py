"""What a study is asked to do, checked before any work."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jadjust.engine.reliability import noncentrality
from jadjust.engine.robust.estimators import estimator, setting_names, spelled_out
from jadjust.engine.robust.settings import Robust
from jadjust.errors import InputError
from jadjust.studies.arguments import whole
from jadjust.studies.montecarlo.noise import Noise


class Contender(NamedTuple):
    name: str
    robust: Robust | None
    swept: dict[str, Any]


class Scenario(NamedTuple):
    """Each outlier's size is drawn evenly from `low` to `high` sigmas."""

    outliers: int
    low: float
    high: float
    observation: int | None  # the row of the first outlier, unless that is random too

    def to_dict(self) -> dict[str, Any]:
        return {
            "outliers": self.outliers,
            "magnitude": (self.low + self.high) / 2,
            "magnitude_range": None if self.low == self.high else [self.low, self.high],
            "observation": self.observation,
        }


@dataclass(frozen=True)
class StudySettings:
    """All that decides the figures. See `study` for the meanings."""

    estimators: list[Contender]
    outliers: list[float]
    magnitudes: list[tuple[float, float]]
    positions: str | list[int]
    signs: str
    noise: Noise
    trials: int
    seed: int
    confidence: float
    excluded_below: float
    breakdown_sigmas: float
    ellipses: str
    minimal_biases: bool
    alpha: float
    power: float

    @classmethod
    def of(cls, *, estimators: Any, sweep: Any, positions: Any, **given: Any) -> "StudySettings":
        for name, low in (("trials", 1), ("seed", 0)):
            given[name] = whole(name, given[name], low)
        for name in ("confidence", "excluded_below", "alpha", "power", "breakdown_sigmas"):
            high = math.inf if name == "breakdown_sigmas" else 1
            if not (isinstance(given[name], Real) and 0 < given[name] < high):
                raise InputError(f"{name} must lie between 0 and {high}, not {given[name]!r}")
            given[name] = float(given[name])
        noncentrality(given["alpha"], given["power"])
        for name, choices in (("signs", ("random", "positive")), ("ellipses", ("nominal", "own"))):
            if given[name] not in choices:
                raise InputError(f"{name} must be {' or '.join(choices)}, not {given[name]!r}")
        if not (isinstance(positions, str) and positions in ("random", "each")):
            name = "positions must be 'random', 'each' or rows, and a row"
            positions = _distinct(whole(name, row, 0) for row in _listed("positions", positions))
        given["outliers"] = _distinct(map(_outliers, _listed("outliers", given["outliers"])))
        given["magnitudes"] = _distinct(
            map(magnitude_range, _listed("magnitudes", given["magnitudes"]))
        )
        given["noise"] = Noise.parse(given["noise"])
        given["minimal_biases"] = bool(given["minimal_biases"])
        return cls(estimators=_contenders(estimators, sweep or {}), positions=positions, **given)

    def scenarios(self, present: np.ndarray) -> list[Scenario]:
        """`present` lists the rows that hold an observation."""
        counts = _distinct(
            max(1, int(n * len(present) + 0.5)) if 0 < n < 1 else int(n) for n in self.outliers
        )
        if max(counts) > len(present):
            raise InputError(f"{max(counts)} outliers do not fit into {len(present)} observations")
        rows: Any = [None]
        if self.positions != "random":
            rows = present.tolist() if self.positions == "each" else self.positions
            if absent := sorted(set(rows) - set(present.tolist())):
                raise InputError(
                    f"positions: there is no observation {absent[0]}; "
                    f"they count from 0 to {present[-1]}"
                )
        return _distinct(
            Scenario(count, low, high, row) if count else Scenario(0, 0.0, 0.0, None)
            for count, (low, high), row in itertools.product(counts, self.magnitudes, rows)
        )

    def to_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "estimators": {one.name: spelled_out(one.robust) for one in self.estimators},
            "magnitudes": [low if low == high else [low, high] for low, high in self.magnitudes],
            "noise": str(self.noise),
        }


def _listed(name: str, values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    is_one = isinstance(values, str) or not isinstance(values, Iterable)
    found = [values] if is_one else list(values)
    if not found:
        raise InputError(f"{name} is empty; give at least one")
    return found


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _outliers(value: Any) -> float:
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    return whole("outliers, unless a share below 1,", value, 0)


def magnitude_range(value: Any) -> tuple[float, float]:
    ends: list[Any] = _listed("a range of magnitudes", value)
    are_numbers = len(ends) <= 2 and all(isinstance(end, Real) for end in ends)
    if not (are_numbers and 0 <= ends[0] <= ends[-1] < math.inf):
        raise InputError(
            f"a magnitude must be a number of sigmas from 0 up, or a rising pair, not {value!r}"
        )
    return float(ends[0]), float(ends[-1])


def _contenders(estimators: Any, sweep: Mapping[str, Any]) -> list[Contender]:
    if isinstance(estimators, str):
        estimators = [text.strip() for text in estimators.split(",")]
    given = estimators.items() if isinstance(estimators, Mapping) else None
    named = _listed("estimators", given) if given is not None else None
    found: list[Contender] = []
    for name, one in named or [(None, one) for one in _listed("estimators", estimators)]:
        if isinstance(one, str):
            found += _swept(str(name or one), one, sweep)
        else:
            robust = one if one is None or isinstance(one, Robust) else Robust(one)
            found.append(Contender(str(name or spelled_out(robust).split(":")[0]), robust, {}))
    for key in sweep:
        if not any(key in one.swept for one in found):
            raise InputError(f"sweep: no estimator that is given by name has a setting {key!r}")
    names = [one.name for one in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"the estimator {twice[0]!r} is given twice; leave one out, or name them in a dict"
        )
    return found


def _swept(name: str, text: str, sweep: Mapping[str, Any]) -> list[Contender]:
    keys = [key for key in sweep if key in setting_names(text)]
    found = []
    for values in itertools.product(*(_listed(f"the sweep of {key}", sweep[key]) for key in keys)):
        swept = dict(zip(keys, values, strict=True))
        suffix = "".join(f":{key}={value}" for key, value in swept.items())
        found.append(Contender(name + suffix, estimator(text + suffix), swept))
    return found
