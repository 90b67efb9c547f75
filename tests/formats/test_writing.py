import csv
import dataclasses
import math
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jadjust as ja
from jadjust.cli.main import main
from jadjust.formats.csv.output import guarded, unguarded
from jadjust.frame import AXES
from jadjust.network.model.kinds import ANGULAR_KINDS, SHAPES

AWKWARD = [
    "007",
    "7",
    "1E5",
    "3-4",
    "=1+1",
    "-A",
    "'007",
    "# x",
    "#9",
    'a"b',
    "a,b;c",
    "<&>",
    "Věž",
]
NAMES = st.sampled_from(AWKWARD) | st.text("ab1 .'\"=é,#", min_size=1, max_size=5).filter(
    lambda name: name == name.strip()
)
NUMBERS = st.floats(-1e7, 1e7)
SIGMAS = st.floats(1e-6, 1e-2)


@st.composite
def networks(draw):
    network = ja.Network(
        frame=ja.Frame(draw(st.sampled_from(AXES)), draw(st.booleans())),
        description=draw(st.sampled_from(["", "A <dam>, & more", "=one\n\ntwo"])),
        confidence=draw(st.floats(0.5, 0.999)),
        sigma_apriori=draw(st.floats(0.1, 100)),
        aposteriori=draw(st.booleans()),
    )
    names = draw(st.lists(NAMES, min_size=3, max_size=5, unique=True))
    for name in names:
        fix, adj = draw(st.sampled_from([("xy", "z"), ("", "XYz"), ("z", "xy"), ("", "xy")]))
        place = [draw(NUMBERS if axis in fix else st.none() | NUMBERS) for axis in "xyz"]
        network.add_point(name, *place, fix=fix, adj=adj)
    runs = [["dx", "dy", "dz"], ["x", "y"], ["z"], ["dh", "dh"], ["azimuth"], ["angle", "distance"]]
    runs += [["direction", "s-distance", "z-angle", "direction"]]
    for setup, kinds in enumerate(draw(st.lists(st.sampled_from(runs), min_size=1, max_size=5))):
        ends, extern = draw(st.permutations(names)), draw(st.none() | NAMES)
        for kind in kinds:
            angular = kind in ANGULAR_KINDS
            index = network.observe(
                kind,
                *ends[: len(SHAPES[kind])],
                value=draw(st.floats(-7, 7) if angular else st.floats(0, 1e5)),
                sigma=draw(SIGMAS),
                setup=setup if kind == "direction" else None,
                from_dh=1.5 * (kind == "s-distance"),
                to_dh=0.25 * (kind == "z-angle"),
                extern=extern,
            )
            unit = draw(st.sampled_from(["gon", "deg", "dms"])) if angular else None
            network.observations[index] = dataclasses.replace(
                network.observations[index], unit=unit
            )
        if len(kinds) > 1 and draw(st.booleans()):
            sigmas = [one.sigma for one in network.observations[-len(kinds) :]]
            shape = 0.7 * np.eye(len(kinds)) + 0.3
            network.correlate(index + 1 - len(kinds), shape * np.outer(sigmas, sigmas))
    return network


def facts(network):
    sets = {}
    return (
        [line.strip() for line in network.description.splitlines()],
        (network.frame, network.confidence, network.sigma_apriori),
        (network.aposteriori, list(network.points.values())),
        [(o.kind, o.points, o.from_dh, o.to_dh, o.extern) for o in network.observations],
        [
            sets.setdefault((one.points[0], one.setup), len(sets))
            for one in network.observations
            if one.kind == "direction"
        ],
        [block.rows for block in network.correlated],
    )


def check_round_trip(network, path, **options):
    ja.write(network, path)
    again = ja.read(path, **options)
    assert facts(again) == facts(network)
    for field, floor in (("value", 1e-14), ("sigma", 0)):
        found, wanted = ([getattr(o, field) for o in one.observations] for one in (again, network))
        np.testing.assert_allclose(found, wanted, rtol=1e-13, atol=floor)
    for found, wanted in zip(again.correlated, network.correlated, strict=True):
        np.testing.assert_allclose(found.covariance, wanted.covariance, rtol=1e-13)


@pytest.mark.parametrize("suffix", [".gkf", ".csv"])
@settings(max_examples=60)
@given(network=networks())
def test_round_trip(tmp_path, suffix, network):
    check_round_trip(network, tmp_path / f"network{suffix}")


@pytest.mark.parametrize("suffix", [".gkf", ".csv"])
def test_reference_networks_round_trip(shared, tmp_path, suffix):
    for path in sorted((shared / "networks").glob("*.gkf")):
        check_round_trip(ja.read(path), tmp_path / f"network{suffix}")


@pytest.mark.parametrize("suffix", [".gkf", ".csv"])
def test_a_plan_round_trips(tmp_path, suffix):
    network = ja.Network()
    network.add_point("A", 0, 0, 0, fix="xyz")
    for kind in ("azimuth", "distance", "dx", "dy", "dz"):
        network.observe(kind, "A", "B", sigma=0.001)
    network.observations[0] = dataclasses.replace(network.observations[0], unit="dms")
    check_round_trip(network, tmp_path / f"plan{suffix}", planned=True)
    network.observe("z", "A", sigma=0.001)
    with pytest.raises(ja.InputError, match="z of A: .* needs its value"):
        ja.write(network, tmp_path / f"plan{suffix}")


@pytest.mark.parametrize("suffix", [".gkf", ".csv"])
def test_a_changed_sigma_of_a_correlated_observation_is_written(tmp_path, suffix):
    network = ja.Network()
    for _ in range(2):
        network.observe("dh", "A", "B", value=1, sigma=1)
    network.correlate(0, [[4e-6, 1e-6], [1e-6, 1e-6]])
    network.observations[1] = dataclasses.replace(network.observations[1], sigma=0.003)
    ja.write(network, tmp_path / f"out{suffix}")
    (block,) = ja.read(tmp_path / f"out{suffix}").correlated
    np.testing.assert_allclose(block.covariance, [[4e-6, 3e-6], [3e-6, 9e-6]])


def test_xml_has_the_units_of_the_format_and_keeps_sets_whole(tmp_path):
    network = ja.Network()
    for station, target in ("AB", "BA", "AC"):
        network.observe("direction", station, target, value=math.pi / 2, sigma=math.pi / 2e5)
    network.observe("dh", "A", "B", value=1.5, sigma=0.002)
    ja.write(network, tmp_path / "out.xml")
    groups = ElementTree.parse(tmp_path / "out.xml").find(".//{*}points-observations")
    assert [[(e.get("to"), e.get("val"), e.get("stdev")) for e in group] for group in groups] == [
        [("B", "100", "10"), ("C", "100", "10")],
        [("A", "100", "10")],
        [("B", "1.5", "2")],
    ]


@pytest.mark.parametrize(
    ("kind", "options", "name", "message"),
    [
        ("dx", {}, "out.gkf", "dx, dy and dz"),
        ("distance", {"scale": "s"}, "out.csv", "of one's own"),
        ("distance", {"extern": "\x01"}, "out.gkf", "cannot hold the character"),
        ("distance", {}, "out.txt", "end the name with"),
    ],
)
def test_what_cannot_be_written_leaves_the_old_file(tmp_path, kind, options, name, message):
    network = ja.Network()
    network.observe(kind, "A", "B", value=1.0, sigma=0.01, **options)
    (tmp_path / name).write_text("old")
    with pytest.raises(ja.InputError, match=message):
        ja.write(network, tmp_path / name)
    assert (tmp_path / name).read_text() == "old"


def test_text_is_guarded_only_where_a_spreadsheet_would_change_it():
    at_risk = [
        "=A1",
        "+1",
        "-x",
        "@a",
        "007",
        "1.10",
        "1E5",
        "3-4",
        "1/2",
        "MAR1",
        "1" * 16,
        "'007",
    ]
    assert [guarded(text) for text in at_risk] == [f"'{text}" for text in at_risk]
    assert [unguarded(guarded(text)) for text in at_risk] == at_risk
    safe = ["A1", "12", "0", "12a", "'t Hof", "s-distance", ""]
    assert [guarded(text) for text in safe] == [unguarded(text) for text in safe] == safe


LEVELLING = """\
kind,from,to,value,stdev
dh,007,=B,1.000,2
dh,=B,007,-1.004,2
dh,C,D,5.0,2
"""


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_command_reads_and_writes_csv(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text(LEVELLING)
    (tmp_path / "control.csv").write_text("id,z,fix\n007,100,z\nidle,5,\n")
    command = ["adjust", "in.csv", "--points", "control.csv"]
    assert main([*command, "--csv", "control.csv"]) == 2
    assert "input file" in capsys.readouterr().err
    assert main([*command, "--csv", "p.csv", "--csv-observations", "o.csv"]) == 0
    points = {row["id"]: row for row in table("p.csv")}
    assert list(points) == ["'007", "idle", "'=B", "C", "D"]
    assert points["idle"]["excluded"] == "neither fixed nor adjusted"
    assert (float(points["'=B"]["z"]), float(points["'=B"]["sz"])) == pytest.approx(
        (101.002, 0.002)
    )
    assert (points["C"]["z"], points["C"]["status"]) == ("", "converged")
    assert points["C"]["excluded"].startswith("z: ")
    *used, left_out = table("o.csv")
    assert [float(row["residual"]) for row in used] == pytest.approx([0.002, 0.002])
    assert [float(row["redundancy"]) for row in used] == pytest.approx([0.5, 0.5])
    assert (left_out["value"], left_out["residual"], bool(left_out["excluded"])) == (
        "5.0",
        "",
        True,
    )

    result = ja.adjust(ja.read("in.csv", points="control.csv"))
    ja.write(result, "again.csv", table="observations")
    assert table("again.csv") == table("o.csv")
    with pytest.raises(ja.InputError, match="input file"):
        ja.write(result, "in.csv")
