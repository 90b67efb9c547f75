"""The tables of a field book, and the names that their columns go by."""

from dataclasses import replace

from jadjust.formats.csv.layouts import AT_OBSERVATIONS, LAYOUTS, PLANNED_LAYOUTS
from jadjust.formats.csv.scan import WHEN
from jadjust.formats.csv.table import TableLayout

_STATION = (
    "stn sta st at occupied occupied_point occ standpoint station_id station_name station_no stand"
)
_TARGET = (
    "to tgt target_id target_name target_no point pt point_id point_name point_no target_point "
    "to_point to_stn to_station foresight fs"
)
_FROM = "from from_point from_stn from_station"
# A table that says which points are fixed is one of points, whatever else it has.
_OF_POINTS = ("fix", "fixed")
_MEASURED = {
    "hz": "ha h hcr horizontal horiz horizontal_angle horiz_angle hz_angle h_angle hor_angle "
    "hor har h_circle direction dir horizontal_direction horizontal_circle hz1 hz_i hz_fl hz_face1",
    "v": "va vz vcr za z zenith zenith_angle z_angle zenith_distance vertical vert vertical_angle "
    "ver v_circle vt_angle ze vert_angle v_angle zen v1 v_i v_fl v_face1",
    "sd": "slope slp_dist slope_distance slope_dist s_dist s_distance ds sd1 sd_i sd_fl sd_face1",
    "angle": "ang ar angle_right turned_angle",
    "azimuth": "az azi bearing brg",
    "hd": "horizontal_distance horiz_distance horiz_dist hor_dist h_dist hz_dist",
    "distance": "dist",
    "hz2": "hz_ii hz_fr hz_face2",
    "v2": "v_ii v_fr v_face2",
    "sd2": "sd_ii sd_fr sd_face2",
    "dh": "vd δh height_difference elevation_difference delta_h dz",
    "hi": "ih instrument_height inst_height instr_height inst_ht height_of_instrument "
    "inst_h instr_h instr_ht instrument_ht station_height",
    "ht": "th hr rh hp target_height tgt_height reflector_height prism_height rod_height rod "
    "height_of_target target_ht target_h tgt_ht prism_ht refl_ht reflector_ht rod_ht pole_height",
    **{
        f"sigma_{name}": f"stdev_{name} s_{name} {name}_sigma {name}_stdev sd_{name}"
        for name in ("hz", "v", "sd", "hd", "distance", "angle", "azimuth", "dh")
    },
}
_MEASURED["sigma_distance"] += " sigma_dist stdev_dist"
_MEASURED |= {"sigma": "", "stdev": ""}
_OF_SIGHTS = {
    "station": f"{_STATION} {_FROM}",
    "target": _TARGET,
    "backsight": "bs back",
    **_MEASURED,
    "face": "fc side telescope_face",
    "round": "rnd arc series repetition",
    "set": "",
    "setup": "",
    "code": "",
    **WHEN,
}
# With a column At beside From, From is the backsight of an angle.
_OF_ANGLES = _OF_SIGHTS | {"station": _STATION, "backsight": f"bs back {_FROM}"}


def _with_each(columns: dict[str, str], ends: str, measured: str) -> list[TableLayout]:
    """A table of sights needs its two ends, and any one of the measured columns."""
    return [
        TableLayout("sights", columns, (*ends.split(), name), tuple(_MEASURED), (), _OF_POINTS)
        for name in measured.split()
    ]


_STAFF = {"bs": "back backsight rb", "fs": "fore foresight rf"}
_LENGTHS = {
    "bs_distance": "bs_dist back_distance back_dist dist_bs distance_bs backsight_distance db",
    "fs_distance": "fs_dist fore_distance fore_dist dist_fs distance_fs foresight_distance df",
    "length": "distance dist len l",
}
_ENDS = {"from": "start from_point", "to": "end to_point"}
DIFFERENCES = TableLayout(
    "differences",
    {
        **_ENDS,
        "dh": "δh height_difference elevation_difference elev_diff delta_h dz height_diff diff",
        "length": _LENGTHS["length"],
        "setups": "turns stations",
        "sigma": "",
        "stdev": "",
        **WHEN,
    },
    required=("from", "to", "dh"),
    numeric=("dh", "length", "sigma", "stdev"),
    weak=("l",),
)
LEVEL_SETUPS = TableLayout(
    "level setups",
    {**_ENDS, **_STAFF, **_LENGTHS, **WHEN},
    required=("from", "to", "bs", "fs"),
    numeric=(*_STAFF, *_LENGTHS),
)
LEVEL_BOOK = TableLayout(
    "level book",
    {
        "point": "pt station stn sta id name point_id",
        **_STAFF,
        "is": "intermediate inter int intermediate_sight ifs",
        **_LENGTHS,
        "level": "rl reduced_level elevation elev height z h",
        # What the surveyor worked out from the readings.
        "rise": "",
        "fall": "",
        "hi": "hpc hoc collimation height_of_collimation height_of_instrument",
        **WHEN,
    },
    required=("point", "bs", "fs"),
    numeric=(*_STAFF, "is", *_LENGTHS, "level"),
    weak=("l",),
    foreign=_OF_POINTS,
)
_ANGULAR = "hz angle azimuth v sd"
BOOK_LAYOUTS = (
    *_with_each(_OF_ANGLES, "station backsight target", _ANGULAR),
    *_with_each(_OF_SIGHTS, "station target", _ANGULAR + " hd"),
    LEVEL_SETUPS,
    DIFFERENCES,
    LEVEL_BOOK,
    *_with_each(_OF_SIGHTS, "station target", "distance"),
)


def all_layouts(planned: bool = False) -> tuple[TableLayout, ...]:
    """Of networks and of books. A table of points comes late, since it needs only a name."""
    observations, *others = PLANNED_LAYOUTS if planned else LAYOUTS
    at = replace(AT_OBSERVATIONS, required=(*observations.required, "at"))
    return at, observations, *BOOK_LAYOUTS, *others


def is_book(layout: TableLayout) -> bool:
    return any(layout is one for one in BOOK_LAYOUTS)
