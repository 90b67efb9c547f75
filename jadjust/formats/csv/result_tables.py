"""The lists of an adjustment or a study, each as one flat table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from jadjust.formats.csv.numbers import ANGLE_UNITS
from jadjust.formats.csv.output import Rows
from jadjust.formats.csv.writer import naming_cells
from jadjust.formats.text.values import rounded
from jadjust.network.adjustment.records import AdjustedPoint
from jadjust.network.model.data import NetworkData, Observation
from jadjust.network.model.kinds import ANGULAR_KINDS

if TYPE_CHECKING:  # writing a network loads no JAX
    from jadjust.network.adjustment.result import Adjustment

_NAMING = ("kind", "from", "to", "bs", "extern")
_SCALED = ("value", "sigma", "residual", "mdb")
_PLAIN = ("redundancy", "standardized", "tau", "weight_factor", "effect", "distortion")
_LONG = ("parameter_bias", "parameter_rmse", "swept", "failures")


def point_rows(result: "Adjustment") -> Rows:
    """Every point, also those left out. Each row has the status, so that none is seen without."""
    reasons = defaultdict(list)
    for record in result.excluded:
        if record.type == "point":
            reasons[record.name].append(": ".join(filter(None, [record.axes, record.reason])))
    fields = [name.replace("angle", "angle_deg") for name in AdjustedPoint._fields]
    yield *fields, "status", "excluded"
    for name in result.network.points:
        point = result.points.get(name)
        if point is not None and point.major_angle is not None:
            point = point._replace(major_angle=point.major_angle / ANGLE_UNITS["deg"])
        cells = point or (name, *[None] * (len(fields) - 1))
        yield *cells, result.status, "; ".join(reasons[name])


def observation_rows(result: "Adjustment") -> Rows:
    """Every observation in the order of the input, with angles in gon or decimal degrees."""
    reasons = {record.observation: record.reason for record in result.excluded}
    ranks = {suspect.observation: rank for rank, suspect in enumerate(result.suspects, 1)}
    used = result.each_observation()
    row = next(used, None)
    files = any(
        one.file not in (None, result.network.source) for one in result.network.observations
    )
    yield (
        *_NAMING,
        "line",
        "unit",
        *_SCALED,
        *_PLAIN,
        "suspect",
        "status",
        "excluded",
        *["file"] * files,
    )
    for index, one in enumerate(result.network.observations):
        figures = {"value": one.value, "sigma": one.sigma}
        if row is not None and row.observation == index:
            figures, row = row._asdict(), next(used, None)
        unit = _unit(result.network, one)
        size = ANGLE_UNITS.get(unit, 1.0)
        yield (
            *map(naming_cells(one).get, _NAMING),
            one.line,
            unit,
            *(None if v is None else float(rounded(v / size)) for v in map(figures.get, _SCALED)),
            *map(figures.get, _PLAIN),
            ranks.get(index),
            result.status,
            reasons.get(index),
            *[one.file] * files,
        )


def _unit(network: NetworkData, one: Observation) -> str:
    own = network.kinds.get(one.kind)
    if own.angular if own else one.kind in ANGULAR_KINDS:
        return "deg" if one.unit in ("deg", "dms") else "gon"
    return "" if own else "m"


TABLES = {"points": point_rows, "observations": observation_rows}


def study_table(records: Iterable[Mapping[str, Any]]) -> list[list[object]]:
    """A header and a row for each record. An interval or a range becomes two columns."""
    flat = [_flat(record) for record in records]
    header = list(dict.fromkeys(key for record in flat for key in record))
    return [[*header], *([record.get(key) for key in header] for record in flat)]


def _flat(record: Mapping[str, Any]) -> dict[str, object]:
    cells: dict[str, object] = {}
    for key, value in record.items():
        if key.startswith(_LONG) or (key.endswith("_each") and isinstance(value, list)):
            continue
        if key.endswith(("_interval", "_range", "_between")):
            name = key if key.endswith("_between") else key.rpartition("_")[0]
            cells[f"{name}_low"], cells[f"{name}_high"] = value or (None, None)
        else:
            cells[key] = value
    return cells | record.get("swept", {})
