"""The records of a study as tables for CSV."""

from collections.abc import Iterable, Mapping
from typing import Any

_LONG = ("parameter_bias", "parameter_rmse", "swept", "failures")


def table(records: Iterable[Mapping[str, Any]]) -> list[list[object]]:
    """A header and a row for each record. An interval or a range becomes two columns."""
    flat = [_flat(record) for record in records]
    header = list(dict.fromkeys(key for record in flat for key in record))
    return [[*header], *([record.get(key) for key in header] for record in flat)]


def _flat(record: Mapping[str, Any]) -> dict[str, object]:
    cells: dict[str, object] = {}
    for key, value in record.items():
        if key.startswith(_LONG):
            continue
        if key.endswith(("_interval", "_range")):
            name = key.rpartition("_")[0]
            cells[f"{name}_low"], cells[f"{name}_high"] = value or (None, None)
        else:
            cells[key] = value
    return cells | record.get("swept", {})
