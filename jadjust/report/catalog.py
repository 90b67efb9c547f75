"""What can be drawn of each kind of result. Importing this imports nothing heavy."""

import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jadjust.errors import InputError

Document = dict[str, Any]

# A topic is a module of `pages` and of `plots`, and a plot is a function there. The first plot
# that has something to show is the default.
PLOTS = {
    "adjustment": ("network", "detail", "heights", "residuals", "reliability"),
    "study": ("power", "rmse", "breakdown", "biases"),
    "epochs": ("displacements", "heights", "series", "velocities", "tests"),
    "compare": ("convergence", "starts"),
    "design": ("network", "precision", "reliability"),
}
PICTURE_FORMATS = ("png", "svg", "pdf")
_VERSION = 1


class NothingToDraw(InputError):
    """The result lacks what this plot shows."""


def document_of(result: Any) -> Document:
    """The plain data of a result, of its `to_dict()`, or of its JSON file."""
    if isinstance(result, str | os.PathLike):
        try:
            result = json.loads(Path(result).read_bytes())
        except OSError as error:
            raise InputError(f"{result}: cannot read it: {error.strerror}") from None
        except ValueError:
            raise InputError(f"{result}: this is not a file that --json wrote") from None
    document = result.to_dict() if hasattr(result, "to_dict") else result
    if not isinstance(document, dict) or topic_of(document) not in PLOTS:
        raise InputError(
            "give the result of adjust, study, epochs, compare or design, or its JSON file, "
            f"not this {type(result).__name__}"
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
