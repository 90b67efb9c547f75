"""The built-in kinds of simulated noise."""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jax import lax

from jadjust.arrays import Values, array_module
from jadjust.errors import InputError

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
