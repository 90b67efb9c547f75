"""The files that `jadjust example` writes. All are generated, and say so."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from jadjust.formats.csv.output import csv_text
from jadjust.formats.gama.writer import gama_text
from jadjust.frame import GON
from jadjust.network.generate import dam_network
from jadjust.network.model.data import Observation
from jadjust.network.model.kinds import ANGULAR_KINDS
from jadjust.network.network import Network
from jadjust.studies.monitoring.generate import in_the_field, slope_campaign

_CREST_MOVED = {"D3": (-0.004, 0.001), "D4": (-0.007, 0.0), "D5": (-0.004, -0.001)}
_SLOPE_VELOCITIES = {"P2": (-0.06, 0.02, -0.04), "P5": (-0.09, 0.01, -0.05)}
_SLOPE_SLIP = {"P7": (-0.008, -0.002, -0.006)}
_DAYS = 60


class Starter(NamedTuple):
    about: str
    text: Callable[[], str]


def _as_read(one: Observation) -> tuple[float, float]:
    """The value in gon or metres and the sigma in cc or mm, as an instrument gives them."""
    if one.kind in ANGULAR_KINDS:
        return round(one.value / GON, 5), round(one.sigma / GON * 1e4, 2)
    return round(one.value, 4), round(one.sigma * 1e3, 2)


def _dam_xml(seed: int = 0, blunder: float = 0.0, moved: bool = False) -> str:
    network = dam_network(seed, _CREST_MOVED if moved else None)
    for row, one in enumerate(network.observations):
        value = _as_read(one)[0] * (GON if one.kind in ANGULAR_KINDS else 1)
        spoiled = (one.kind, one.points) == ("distance", ("P4", "D5"))
        network.observations[row] = replace(one, value=value + blunder * spoiled)
    return gama_text(network)


def _head(network: Network, axes: str) -> list[tuple[object, ...]]:
    settings = [("setting", "value"), ("description", network.description), ("axes", "ne")]
    settings.append(("angle_unit", "gon"))
    points = [
        (point.id, *(getattr(point, axis) for axis in axes), point.fixed)
        for point in network.points.values()
    ]
    return [*settings, (), ("id", *axes, "fix"), *points, ()]


def _dam_csv(planned: bool = False) -> str:
    network = dam_network()
    sights = [(one.kind, *one.points, *_as_read(one)) for one in network.observations]
    rows: list[tuple[object, ...]] = [("kind", "from", "to", "value", "stdev"), *sights]
    return csv_text(_head(network, "xy") + [row[:3] + row[3 + planned :] for row in rows])


def _slope_csv(days: slice) -> str:
    campaign = slope_campaign(
        _DAYS + 1, 14, references=5, steps=_SLOPE_SLIP, velocities=_SLOPE_VELOCITIES
    )
    rows = [*_head(campaign.network, "xyz"), ("time", "kind", "from", "to", "value", "stdev")]
    for time, network in zip(campaign.times[days], campaign.networks()[days], strict=True):
        rows += [(str(time), o.kind, *o.points, *_as_read(o)) for o in network.observations]
    return csv_text(rows)


def _slope_gsi() -> str:
    """Both faces from each station, as a total station stores them."""
    # Curvature bends a sight as a coefficient of -1 would, and the air takes 0.13 of that back.
    campaign = slope_campaign(1, 9, references=4)
    network = in_the_field(campaign, refraction=0.13 - 1, rounds=1, noise=4, missing=0).networks()[
        0
    ]
    lines, station = [f"# {network.description}"], None
    for first in range(0, len(network.observations), 3):
        direction, zenith, distance = network.observations[first : first + 3]
        if station != direction.points[0]:
            station = direction.points[0]
            lines.append(f"41{len(lines):04}+{21:08} 42....+{station:0>8} 43....+{0:08}")
        lines.append(
            f"11{len(lines):04}+{direction.points[1]:0>8} "
            f"21.322+{direction.value / GON * 1e5:08.0f} 22.322+{zenith.value / GON * 1e5:08.0f} "
            f"31..06+{distance.value * 1e4:08.0f} 87..10+{0:08}"
        )
    return "\n".join([*lines, ""])


def _slope_control() -> str:
    network = slope_campaign(1, 9, references=4).network
    rows = [(p.id, p.x, p.y, p.z, p.fixed) for p in network.points.values() if p.fixed]
    settings = [("setting", "value"), ("description", network.description), ()]
    return csv_text([*settings, ("id", "north", "east", "z", "fix"), *rows])


FILES = {
    "dam.gkf": Starter("five pillars and seven targets on a dam, as gama-local XML", _dam_xml),
    "dam.csv": Starter("the same as CSV", _dam_csv),
    "dam-blunder.gkf": Starter(
        "the dam, with the distance from P4 to D5 12 mm too long", lambda: _dam_xml(blunder=0.012)
    ),
    "dam-plan.csv": Starter("the dam's sights, not yet measured", lambda: _dam_csv(planned=True)),
    "dam-2023-05-02.gkf": Starter("the first epoch of the dam", lambda: _dam_xml(1)),
    "dam-2024-05-06.gkf": Starter(
        "a year later: D3, D4 and D5 have moved by 4, 7 and 4 mm",
        lambda: _dam_xml(2, moved=True),
    ),
    "slope.csv": Starter(
        f"{_DAYS} days on a slope: P2 and P5 creep, and P7 slips halfway",
        lambda: _slope_csv(slice(_DAYS)),
    ),
    "tonight.csv": Starter("the slope's next epoch", lambda: _slope_csv(slice(_DAYS, None))),
    "slope.gsi": Starter("both faces from three free stations, as Leica GSI", _slope_gsi),
    "slope-control.csv": Starter("the four fixed prisms that they sight", _slope_control),
}
