"""The settings, the instruments and the data files of a STAR*NET project."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

from jadjust.errors import InputError
from jadjust.formats.starnet.modes import LINEAR_UNITS, TO_USUAL_REFRACTION, Modes, completed
from jadjust.formats.text.records import for_each_line, head
from jadjust.formats.text.values import plain_number, quote
from jadjust.frame import GON
from jadjust.network.field.instrument import ARCSECOND

_LENGTHS = {
    "distance_std_err": "distance",
    "edm_ppm": "ppm",
    "delta_elev_std_err": "height_difference",
    "delta_elev_ppm": "height_ppm",
    "instrument_centering_error": "instrument_centring",
    "target_centering_error": "target_centring",
    "vertical_centering_error": "height",
}
_ANGLES = {f"{name}_std_err": name for name in ("angle", "direction", "azimuth", "zenith")}
# Settings that would change a local adjustment, and are not applied.
_NOT_APPLIED = ("common_datum_reduction", "vert_defl_north", "vert_defl_east")


@dataclass
class StarnetProject:
    """`instruments` has the parts of each `Instrument` by its name, and the usual one under None.

    `grid` names the map grid, if the job is on one. `kind` is "2D", "3D" or "LEVEL".
    """

    source: str
    kind: str = "3D"
    modes: Modes = Modes()
    grid: str | None = None
    confidence: float = 0.95
    instruments: dict[str | None, dict[str, float]] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def data_files(self) -> list[str]:
        """Those that are switched on. They are looked for only in and below its own folder."""
        folder = Path(self.source).parent
        found = [_found(folder, PureWindowsPath(name)) for name in self.listed]
        if missing := [name for name, path in zip(self.listed, found, strict=True) if not path]:
            raise InputError(
                f"{self.source}: its data file {quote(missing[0])} is not beside it; put it there, "
                "or name the data files after the project"
            )
        if not found:
            raise InputError(f"{self.source}: no data file is switched on; name one after it")
        return list(map(str, found))


def _found(folder: Path, name: PureWindowsPath) -> Path | None:
    try:
        below = folder.joinpath(*name.parts)
        if not name.anchor and ".." not in name.parts and below.is_file():
            return below
        # Windows knows no case, and a project that was moved keeps its old folder.
        alike = (path for path in folder.iterdir() if path.name.casefold() == name.name.casefold())
        return min(filter(Path.is_file, alike), default=None)
    except (OSError, ValueError):
        return None


def is_project(text: str) -> bool:
    lines = head(text)
    return bool(lines) and (lines[0].startswith("*STAR*NET") or "[Adjustment]" in lines)


class _Section:
    """The values of a part of the file by their keys, each with its line."""

    def __init__(self, source: str) -> None:
        self.source, self.values = source, dict[str, tuple[int, str]]()

    def text(self, key: str, otherwise: str = "") -> str:
        return self.values.get(key, (0, otherwise))[1]

    def number(self, key: str, otherwise: float = 0.0, signed: bool = False) -> float:
        try:
            if (value := plain_number(self.text(key, repr(otherwise)))) < 0 and not signed:
                raise InputError("it must not be negative")
        except InputError as error:
            raise self._fault(key, error) from None
        return value

    def choice(self, key: str, *choices: str) -> str:
        """The first of them is the default. Only as many letters count as a choice has."""
        word = re.sub(r"\W", "", self.text(key, choices[0])).upper()
        try:
            return next(filter(word.startswith, choices), None) or completed(word or "?", choices)
        except InputError as error:
            raise self._fault(key, error) from None

    def _fault(self, key: str, error: InputError) -> InputError:
        return InputError(f"{self.source}, line {self.values[key][0]}: {key}: {error}")


def parse_project(text: str, source: str) -> StarnetProject:
    project, sections = StarnetProject(source), {"": _Section(source)}
    current = [""]

    def read(line: int, content: str) -> None:
        key, value = (*re.split(r"[\s=]+", content, maxsplit=1), "")[:2]
        if content.startswith("["):
            current[0] = content.strip("[]").lower()
        elif key.lower() == "instrument_name":
            current[0] = "=" + value.strip('"').upper()
        elif current[0] == "datafilelist" and not content.startswith("#"):
            # The lowest bit of the number says whether the file is switched on.
            project.listed += [value.strip('"')] * (int(plain_number(key)) % 2)
        else:
            sections.setdefault(current[0], _Section(source)).values[key.lower()] = line, value

    for_each_line(text, source, read)
    if "adjustment" not in sections:
        raise InputError(f"{source}: the project has no part [Adjustment]; is it incomplete?")
    _read_settings(project, sections["adjustment"])
    for name, section in sections.items():
        if name == "instrument" or name.startswith("="):
            own = _instrument(section, project.modes.gon)
            project.instruments[None if name == "instrument" else name[1:]] = own
    if "instrument" in sections:
        project.modes = replace(project.modes, by_turns=_by_turns(sections["instrument"]))
    return project


def _read_settings(project: StarnetProject, own: _Section) -> None:
    kind = own.choice("adjustment_type", "3D", "2D", "LEV", "1D")
    project.kind = kind if kind in ("2D", "3D") else "LEVEL"
    project.modes = Modes(
        spatial=kind != "2D",
        delta=own.choice("3d_input_mode", "SLOPE", "HORIZ", "DIST") != "SLOPE",
        east_first=own.choice("coordinate_order", "NE", "EN") == "EN",
        station_second=own.choice("angle_station_order", "ATFROMTO", "FROMATTO") == "FROMATTO",
        unit=LINEAR_UNITS[own.choice("linear_units", *LINEAR_UNITS)],
        gon=own.choice("angle_output_units", "DMS", "GON") == "GON",
        refraction=TO_USUAL_REFRACTION * own.number("index_of_refraction", 0.07, signed=True),
        scale=own.number("scale_factor", 1.0) or 1.0,
        fixed_length=own.number("fixed_linear_std_err") or Modes.fixed_length,
        fixed_angle=own.number("fixed_angular_std_err") * ARCSECOND or Modes.fixed_angle,
    )
    if own.number("local_or_grid_adjustment") and project.kind != "LEVEL":
        project.grid = own.text("coordinate_system_name") or "that it names by a number"
    if 0 < (percent := own.number("ell_percent_confidence")) < 100:
        project.confidence = percent / 100
    for key in _NOT_APPLIED:
        if own.number(key, signed=True):
            project.notes.append(f"line {own.values[key][0]}: {key} is not applied")
    if project.modes.scale != 1 and not project.grid:
        project.notes.append(f"distances take the project's scale factor, {project.modes.scale}")
    if project.modes.unit != 1:
        project.notes.append("its standard errors are taken as metres, and so are all results")


def _by_turns(own: _Section) -> bool:
    return own.choice("level_section_type", "LENGTH", "TURN") == "TURN"


def _instrument(own: _Section, gon: bool) -> dict[str, float]:
    angle = 1e-3 * GON if gon else ARCSECOND
    parts = {name: own.number(key) for key, name in _LENGTHS.items() if key in own.values}
    parts |= {name: angle * own.number(key) for key, name in _ANGLES.items() if key in own.values}
    if "level_std_err" in own.values:
        # For a line, the file has the sigma of one metre.
        size, turns = own.number("level_std_err"), _by_turns(own)
        parts |= {"levelling": 0.0 if turns else size * math.sqrt(1000), "setup": size * turns}
    return parts
