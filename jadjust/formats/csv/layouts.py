"""The tables of a network in CSV, and the names that their columns go by."""

from dataclasses import replace

from jadjust.formats.csv.table import TableLayout

FORMAT, VERSION = "jadjust-network", 1

OBSERVATIONS = TableLayout(
    "observations",
    {
        "kind": "type",
        "from": "station at",
        "to": "target fs foresight",
        "bs": "backsight",
        "value": "val",
        "unit": "units",
        "sigma": "",
        "stdev": "",
        "sigma_unit": "stdev_unit",
        "setup": "set",
        "from_dh": "hi ih instrument_height",
        "to_dh": "ht th target_height",
        "extern": "",
        "group": "",
        "number": "",
        "length": "",
    },
    required=("kind", "from", "value"),
    numeric=("value", "sigma", "stdev", "from_dh", "to_dh"),
    weak=("length",),
)
POINTS = TableLayout(
    "points",
    {
        "id": "point name point_id point_name p pt",
        "x": "",
        "y": "",
        "z": "h height elevation elev rl",
        "east": "e easting",
        "north": "n northing",
        "fix": "fixed",
        "adj": "adjusted adjust",
    },
    required=("id",),
    numeric=("x", "y", "z", "east", "north"),
    weak=("p", "pt", "elev", "rl"),
)
# With a column At beside From, an angle's From is its backsight.
AT_OBSERVATIONS = replace(
    OBSERVATIONS,
    columns={**OBSERVATIONS.columns, "from": "", "at": "station"},
    required=("kind", "at", "from", "value"),
)
SETTINGS = TableLayout("settings", {"setting": "", "value": ""}, required=("setting", "value"))
CORRELATIONS = TableLayout(
    "correlations",
    {"first": "", "second": "", "correlation": ""},
    required=("first", "second", "correlation"),
    numeric=("correlation",),
)
LAYOUTS = (OBSERVATIONS, POINTS, SETTINGS, CORRELATIONS)
# A plan has no values yet, and so needs no column for them.
PLANNED_LAYOUTS = (replace(OBSERVATIONS, required=("kind", "from")), *LAYOUTS[1:])
