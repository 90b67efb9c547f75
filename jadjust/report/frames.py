"""The lists of a result as pandas data frames."""

from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jadjust.errors import InputError
from jadjust.report.catalog import Document, Result, document_of, topic_of

_MAIN = {"adjustment": "points", "design": "points", "epochs": "displacements"}
_LISTS_OF_TEXT = (
    "notes",
    "moved",
    "ignore",
    "accelerating",
    "baseline",
    "corrections",
    "angular_kinds",
    "excluded_by_reason",
    "unsettled_points",
    "undecided_points",
)
_OF_MEMBERS = ("iterations", "chi_square", "dof")
_OF_OBSERVATIONS = ("residuals", "redundancy", "standardized", "weight_factors")
# The label of each of the engine's status codes, in their order.
STATUSES = "converged max-iterations singular not-finite stalled max-reweightings diverged cycling"


@runtime_checkable
class FitFigures(Protocol):
    """What tells a `Fit` from the other results."""

    @property
    def params(self) -> object: ...
    @property
    def status(self) -> ArrayLike: ...


def frame(result: Result | FitFigures, table: str | None) -> pd.DataFrame:
    if isinstance(result, FitFigures) and table is None:
        return _of_fit(result)
    document = document_of(result)
    topic = topic_of(document)
    tables = document | (document["after"] or document["before"]) if topic == "design" else document
    name = table or _MAIN.get(topic, "rows")
    offered = [
        key
        for key, value in tables.items()
        if isinstance(value, list) and key not in _LISTS_OF_TEXT
        if all(isinstance(one, dict) for one in value)
    ]
    if name not in offered:
        raise InputError(f"this result has no table {name!r}; choose from {', '.join(offered)}")
    if name.endswith("series"):
        return _series(document, name)
    found = pd.DataFrame([_flat(record) for record in tables[name]])
    for column in found.columns[found.isna().all()]:
        found[column] = np.nan
    if "time" in found:
        found["time"] = pd.to_datetime(found["time"], format="ISO8601", utc=True)
    return found.set_index("id") if "id" in found and name != "excluded" else found


def _flat(record: Document) -> Document:
    """An interval becomes two columns, and a nested record one for each of its keys."""
    flat: Document = {}
    for key, value in record.items():
        if key.endswith(("_interval", "_between")):
            name = key.removesuffix("_interval")
            ends = np.array(value, float).T.tolist()
            flat[f"{name}_low"], flat[f"{name}_high"] = ends or ([], [])
        elif isinstance(value, dict):
            flat |= {f"{key}_{inner}": item for inner, item in value.items()}
        elif not key.endswith("_test"):
            flat[key] = value
    return flat


def _series(document: Document, name: str) -> pd.DataFrame:
    """A row for each point and epoch."""
    epochs = document["epochs"]
    times = pd.to_datetime([epoch["time"] for epoch in epochs], format="ISO8601", utc=True)
    head = {"epoch": [epoch["name"] for epoch in epochs], "time": times}
    parts = [
        pd.DataFrame(head | {key: np.nan if v is None else v for key, v in one.items()})
        for one in document[name]
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _of_fit(fit: FitFigures) -> pd.DataFrame:
    """A row for each observation of one fit, or for each member of a batch."""
    from jax.tree_util import keystr, tree_leaves_with_path

    status = np.asarray(fit.status)
    if not status.ndim:
        return pd.DataFrame({name: np.ravel(getattr(fit, name)) for name in _OF_OBSERVATIONS})
    columns = {"status": np.array(STATUSES.split(), object)[status.ravel()]}
    columns |= {name: np.ravel(getattr(fit, name)) for name in _OF_MEMBERS}
    for path, leaf in tree_leaves_with_path(fit.params):
        name, values = keystr(path, simple=True, separator=".") or "params", np.asarray(leaf)
        for index in np.ndindex(values.shape[status.ndim :]):
            columns[name + (str(list(index)) if index else "")] = values[..., *index].ravel()
    return pd.DataFrame(columns)
