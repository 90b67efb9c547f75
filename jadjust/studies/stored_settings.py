"""Compares the settings in a stored file with those of this run.

A file of an earlier release lacks the settings that were added since; they count as their defaults.
"""

from collections.abc import Mapping

from jadjust.engine.robust.estimators import FUNCTIONS, Robust, spelled_out

_Settings = Mapping[str, object]


def changes(old: _Settings, new: _Settings, usual: _Settings) -> list[str]:
    """A phrase for each setting that differs. `usual` holds the defaults."""
    pairs = {name: (old.get(name, usual.get(name)), new.get(name)) for name in {**new, **old}}
    return [f"{name} was {was}, and is {now}" for name, (was, now) in pairs.items() if was != now]


def text_changes(what: str, old: str, new: str, usual: str) -> list[str]:
    """The same for texts like `qdf:k0=2:k=6/4`."""
    (was, *_), (now, *_) = old.split(":"), new.split(":")
    if was != now:
        return [f"{what} was {was}, and is {now}"]
    return [f"in {now}, {one}" for one in changes(*map(_settings_in, (old, new, usual)))]


def estimator_changes(what: str, old: str, robust: Robust | None) -> list[str]:
    """`old` is what `spelled_out` gave when the file was written."""
    usual = None
    if robust is not None:
        kind = type(robust.function)
        usual = Robust(kind() if kind in FUNCTIONS.values() else robust.function, robust.scheme)
    return text_changes(what, old, spelled_out(robust), spelled_out(usual))


def _settings_in(text: str) -> _Settings:
    pairs = (setting.partition("=") for setting in text.split(":")[1:])
    return {name: _value(value) for name, _, value in pairs}


def _value(text: str) -> float | str:
    """Numbers are compared as numbers, so that 2 is 2.0."""
    try:
        return float(text)
    except ValueError:
        return text
