"""Estimators as text: a name, then settings, as in `qdf:gamma=0.95:k=6/6/4/3`."""

from dataclasses import fields
from inspect import signature
from typing import Any

import numpy as np

from jadjust.engine.reliability import w_critical
from jadjust.engine.robust import weight_functions
from jadjust.engine.robust.settings import Robust
from jadjust.engine.robust.weight_functions import BuiltInFunction
from jadjust.errors import InputError

# Chosen by examples/choose_default.py; see docs/estimators.md.
DEFAULT = "qdf:screen=5"

FUNCTIONS: dict[str, type[BuiltInFunction]] = {
    "qdf": weight_functions.QDF,
    "hampel-linear": weight_functions.HampelLinear,
    "danish": weight_functions.Danish,
    "cutoff": weight_functions.Cutoff,
    "huber": weight_functions.Huber,
    "hampel": weight_functions.Hampel,
    "tukey": weight_functions.Tukey,
    "cauchy": weight_functions.Cauchy,
    "igg3": weight_functions.IGG3,
    "l1": weight_functions.L1,
    "snooping": weight_functions.Snooping,
}
_OF_SCHEME = tuple(field.name for field in fields(Robust) if field.name != "function")
_WORDS = ("scheme", "residuals", "scale")
_PROBABILITIES = ("gamma", "alpha")


def estimator(text: str) -> Robust | None:
    """The reweighting that a text stands for, as on the command line.

    Args:
        text: A name such as `huber`, `snooping`, `default` or `ls`, then settings of the function
            or of `Robust` after colons. `gamma` and `alpha` give k0 as a probability.

    Returns:
        What `solve` takes as `robust`; None for plain least squares.

    Raises:
        InputError: If the name or a setting is unknown, or a value is out of range.

    Example:
        >>> import jadjust as ja
        >>> robust = ja.estimator("qdf:k=5:screen=4")
        >>> robust.function, robust.screen
        (QDF(k0=2.0, k=5.0), 4.0)
    """
    name, given = _split(text)
    try:
        if unknown := [key for key in given if key not in setting_names(name)]:
            known = ", ".join(setting_names(name)) or "none"
            raise InputError(f"there is no setting {unknown[0]!r}; {name} has {known}")
        if name == "ls":
            return None
        values = {key: _value(key, value) for key, value in given.items()}
        if len({"k0", *_PROBABILITIES} & set(values)) > 1:
            raise InputError("give only one of k0, gamma and alpha")
        if "gamma" in values:
            values["k0"] = w_critical(1 - values.pop("gamma"))
        if "alpha" in values:
            values["k0"] = w_critical(values.pop("alpha"))
        of_scheme = {key: values.pop(key) for key in _OF_SCHEME if key in values}
        return Robust(FUNCTIONS[name](**values), **of_scheme)
    except InputError as error:
        raise InputError(f"estimator {text!r}: {error}") from None


def setting_names(text: str) -> list[str]:
    name = _split(text)[0]
    if name == "ls":
        return []
    own = list(signature(FUNCTIONS[name]).parameters)
    return [*own, *(_PROBABILITIES if "k0" in own else ()), *_OF_SCHEME]


def spelled_out(robust: Robust | None) -> str:
    """The text with every setting. A user's own function goes by its name in Python."""
    if robust is None:
        return "ls"
    function = getattr(robust.function, "value", robust.function)
    name = next((name for name, kind in FUNCTIONS.items() if type(function) is kind), None)
    values = {key: getattr(robust, key) for key in _OF_SCHEME}
    if name is None:
        name = getattr(function, "__name__", type(function).__name__)
    else:
        values = vars(function) | values
    settings = [
        f"{key}={'/'.join(map(str, np.ravel(value).tolist()))}"
        for key, value in values.items()
        if value is not None
    ]
    return ":".join([name, *settings])


def _split(text: str) -> tuple[str, dict[str, str]]:
    name, *settings = (part.strip() for part in text.lower().split(":"))
    name, given = _split(DEFAULT) if name == "default" else (name, {})
    if name != "ls" and name not in FUNCTIONS:
        raise InputError(
            f"unknown estimator {name!r}; choose from ls, {', '.join(FUNCTIONS)}, default. "
            "Settings follow colons, as in qdf:k0=2:k=5"
        )
    own: dict[str, str] = {}
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not value or key in own:
            raise InputError(f"estimator {text!r}: write each setting once, as in qdf:k0=2:k=5")
        own[key] = value
    return name, given | own


def _value(key: str, text: str) -> Any:
    if key in _WORDS:
        return text
    try:
        if key == "k" and "/" in text:
            return [float(part) for part in text.split("/")]
        value = int(text) if key == "max_reweightings" else float(text)
    except ValueError:
        raise InputError(f"{key} must be a number, not {text!r}") from None
    if key in _PROBABILITIES and not 0 < value < 1:
        raise InputError(f"{key} is a probability, and must lie between 0 and 1, not {text}")
    return value
