"""Estimators by name, for the command line."""

from jadjust.engine.damping import QDF, Cutoff, Danish, HampelLinear
from jadjust.engine.robust import Robust
from jadjust.errors import InputError

_FUNCTIONS = {"qdf": QDF, "hampel-linear": HampelLinear, "danish": Danish, "cutoff": Cutoff}


def estimator(text: str) -> Robust | None:
    """The reweighting that a name stands for; None for plain least squares."""
    name = "qdf" if text == "default" else text.strip().lower()
    if name == "ls":
        return None
    if name not in _FUNCTIONS:
        raise InputError(f"unknown estimator {text!r}; choose from ls, {', '.join(_FUNCTIONS)}")
    return Robust(_FUNCTIONS[name]())
