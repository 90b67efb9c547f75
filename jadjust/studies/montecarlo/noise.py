"""The kinds of simulated noise, in units of each observation's sigma."""

import math
from dataclasses import dataclass

import numpy as np

from jadjust.errors import InputError

# Each setting's default, and the open interval in which it must lie.
_KINDS: dict[str, dict[str, tuple[float, float, float]]] = {
    "normal": {},
    "correlated": {"rho": (0.5, -1, 1)},
    "t": {"dof": (3.0, 2, math.inf)},
    "laplace": {},
    "contaminated": {"share": (0.05, 0, 1), "scale": (5.0, 0, math.inf)},
}


@dataclass(frozen=True)
class Noise:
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

    def draw(self, random: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        """(trials, observations). All kinds reshape the same normal draws."""
        normal = random.standard_normal(shape)
        if self.kind == "t":
            dof = self.settings["dof"]
            return normal * np.sqrt((dof - 2) / random.chisquare(dof, shape))
        if self.kind == "laplace":
            return normal * np.sqrt(random.standard_exponential(shape))
        if self.kind == "contaminated":
            wide = random.random(shape) < self.settings["share"]
            return np.where(wide, self.settings["scale"] * normal, normal)
        if self.kind == "correlated":
            rho = self.settings["rho"]
            normal[:, 1:] *= math.sqrt(1 - rho**2)
            for column in range(1, shape[1]):
                normal[:, column] += rho * normal[:, column - 1]
        return normal
