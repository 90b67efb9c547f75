"""The kinds of result, and what can be drawn of each. Importing this imports nothing heavy."""

import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

from jadjust.errors import InputError

# Parsed JSON: what `to_dict()` returns, or one record of its lists.
Document = dict[str, Any]

# A topic is a module of `content` and of `plots`, and a plot is a function there. The first plot
# that has something to show is the default.
PLOTS = {
    "adjustment": ("network", "detail", "heights", "residuals", "reliability"),
    "study": ("power", "rmse", "breakdown", "biases"),
    "pooled": ("rmse", "power"),
    "epochs": (
        "displacements",
        "heights",
        "series",
        "inverse",
        "velocities",
        "corrections",
        "tests",
    ),
    "compare": ("convergence", "starts"),
    "design": ("network", "precision", "reliability"),
    "propagation": ("distribution",),
}
PICTURE_FORMATS = ("png", "svg", "pdf")
_VERSION = 1


class NothingToDraw(InputError):
    """The result lacks what this plot shows."""


class Documented(Protocol):
    def to_dict(self) -> Document: ...


# The result of a command, its `to_dict()`, or the path of its JSON file.
Result = Documented | Document | str | os.PathLike[str]


def document_of(result: object, lazy: bool = False) -> Document:
    """The plain data of a `Result`. With `lazy`, its long lists may be read only once."""
    if isinstance(result, str | os.PathLike):
        try:
            result = json.loads(Path(result).read_bytes())
        except OSError as error:
            raise InputError(f"{result}: cannot read it: {error.strerror}") from None
        except ValueError:
            raise InputError(f"{result}: this is not a file that --json wrote") from None
    method = getattr(result, "_lazy_dict" if lazy else "to_dict", None)
    document = method() if method else result
    if not isinstance(document, dict) or topic_of(document) not in PLOTS:
        raise InputError(
            "give the result of adjust, study, epochs, compare, design or propagate, or its JSON "
            f"file, not this {type(result).__name__}"
        )
    if document.get("version") != _VERSION:
        raise InputError(f"this result has version {document.get('version')}; upgrade jadjust")
    return document


def topic_of(document: Document) -> str:
    return str(document.get("format")).removeprefix("jadjust-")


def check_plot(topic: str, name: str | None) -> None:
    if name is not None and name not in PLOTS[topic]:
        raise InputError(f"there is no plot {name!r} here; choose from {', '.join(PLOTS[topic])}")


def picture_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()[1:]
    if suffix not in PICTURE_FORMATS:
        raise InputError(f"{path}: end the name with .png, .svg or .pdf to choose the format")
    return suffix


def missing(*packages: str) -> list[str]:
    return [name for name in packages if find_spec(name) is None]


def require(purpose: str, *packages: str) -> None:
    if absent := missing(*packages):
        raise InputError(
            f"{purpose} needs {' and '.join(absent)}; run: pip install {' '.join(absent)}"
        )
