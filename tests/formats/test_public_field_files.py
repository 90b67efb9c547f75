"""Real files of instruments give their published counts, sights, means and adjustments."""

import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.cli.main import main
from jadjust.formats.gsi.reader import parse_gsi
from jadjust.formats.sdr.reader import parse_sdr
from jadjust.formats.text.decoding import read_text
from jadjust.frame import FOOT
from tests.formats.starnet.projects import project_text

GSI = ["ertola", "network", "rilievo", "six-stations", "units"]
SDR = ["cp1251", "edited", "marks-epoch-1", "marks-epoch-2", "nikon", "site-detail"]
JOBS = ["braced-1", "braced-2", "traverse", "underground"]
WITH_SIGHTS = [f"gsi/{name}.gsi" for name in GSI] + [f"starnet/{name}.dat" for name in JOBS]
WITH_SIGHTS += [f"sdr33/{name}.sdr" for name in [*SDR, "traverse-rounds"]]
LEVELS = ["level-intermediate", "level-network", "level-two-loops"]
NO_CENTRING = "centring=0,height=0"


@pytest.fixture
def field(shared):
    def file_and_values(name):
        path = shared / "field" / name
        return path, json.loads(path.with_suffix(".expected.json").read_text("utf-8"))

    return file_and_values


def control(folder, points):
    rows = [[n, *(p.get(axis, "") for axis in ("north", "east", "height"))] for n, p in points]
    lines = ["id,x,y,z,fix", *(",".join([*map(str, row), "yes"]) for row in rows)]
    (folder / "control.csv").write_text("\n".join(lines))
    return folder / "control.csv"


def assert_adjusts_to(network, expected, metres, chi_square=2e-4):
    result = ja.adjust(network)
    assert (len(result.observations), result.dof) == (expected["observations"], expected["dof"])
    assert result.chi_square == pytest.approx(expected["chi_square"], rel=chi_square)
    for name, point in expected["points"].items():
        found = result.points[name]
        east, north = (found.y, found.x) if network.frame.axes == "ne" else (found.x, found.y)
        own = {"north": north, "east": east, "height": found.z}
        for axis in own.keys() & point.keys():
            if own[axis] is not None or name not in ("108", "109"):  # their zeniths are all free
                assert own[axis] == pytest.approx(point[axis], abs=metres), (name, axis)
    return result


@pytest.mark.parametrize("name", WITH_SIGHTS)
def test_the_sights_as_recorded(field, name):
    path, expected = field(name)
    sights = ja.read_sights(path)
    counts = {
        "sights": len(sights),
        "stations": len({one.station for one in sights} - {None}),
        "targets": len({one.target for one in sights}),
        "sights_face_2": sum(one.face == 2 for one in sights),
        "sights_without_station": sum(one.station is None for one in sights),
        "setups_with_sights": len({one.setup for one in sights} - {0}),
        "sets": len({one.set for one in sights}),
        "direction_sets": len({one.set for one in sights} - {None}),
    }
    for key in counts.keys() & expected["counts"].keys():
        assert counts[key] == expected["counts"][key], key
    for key, total in expected["totals"].items():
        values = [value for one in sights if (value := getattr(one, key)) is not None]
        assert (len(values), sum(values)) == pytest.approx((total["count"], total["sum"]), abs=1e-6)
    by_line = {one.line: one for one in sights}
    for listed in expected["first_sights"] + expected["last_sights"]:
        wanted = {key: listed[key] for key in listed.keys() - {"record", "set"}}
        found = {key: getattr(by_line[listed["line"]], key) for key in wanted}
        assert found == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize("name", [name for name in WITH_SIGHTS if "starnet" not in name])
def test_the_setups_and_the_stored_coordinates(field, name):
    path, expected = field(name)
    parse = parse_gsi if path.suffix == ".gsi" else parse_sdr
    book = parse(read_text(path, "latin-1"), name, FOOT)
    setups, points = expected["setups"], expected.get("coordinates", [])
    assert max(one.setup for one in book.sights) == expected["counts"]["setups"]
    for one in (one for one in book.sights if one.setup):
        listed = setups[one.setup - 1]
        assert listed["line"] < one.line and one.station == listed["station"]
        assert one.instrument_height == pytest.approx(listed["instrument_height"])
    stored = {one.line: one for one in book.stored}
    for listed in setups + points:
        wanted = [listed.get(axis) for axis in ("north", "east", "height")]
        if wanted != [None] * 3:
            name = listed.get("id", listed.get("station"))
            assert stored.pop(listed["line"])[:4] == pytest.approx((name, *wanted))
    assert len(stored) == expected["counts"].get("coordinate_blocks", 0)


@pytest.mark.parametrize("name", ["marks-epoch-1", "marks-epoch-2", "traverse-rounds"])
def test_the_number_of_means_and_the_first_of_them(field, name):
    path, expected = field(f"sdr33/{name}.sdr")
    network = ja.read(path, plain_means=True)
    found = {one.line: one.value for one in network.observations if one.kind == "direction"}
    assert len(found) == expected["counts"]["means"]
    for mean in expected["first_means"]:
        assert abs(math.remainder(found[mean["line"]] - mean["direction"], math.tau)) < 1e-9


def test_a_round_that_disagrees_with_its_setup_leaves_no_point_undecided(field):
    network = ja.read(field("sdr33/traverse-rounds.sdr")[0])
    assert any("386 to 387: the z-angle from s301 to op1" in note for note in network.notes)
    assert not ja.adjust(network, free=True).undecided_points


@pytest.mark.parametrize("name", LEVELS)
def test_the_readings_of_a_level(field, name):
    path, expected = field(f"gsi/{name}.gsi")
    lines = parse_gsi(read_text(path, "latin-1"), name, FOOT).level_lines
    setups = [setup for run in lines for setup in run.setups]
    readings = [one for setup in setups for one in setup.readings]
    sides = [(setup, one) for setup in setups for one in setup.of("intermediate")]
    assert list(expected["counts"].values()) == list(map(len, (lines, setups, readings, sides)))
    for one, listed in zip(readings, expected["first_readings"], strict=False):
        assert one._asdict() == pytest.approx(listed | {"kind": listed["kind"].rstrip("2")})
    for run, listed in zip(lines, expected["lines"], strict=True):
        dh = sum(setup.rise_to(setup.of("fore")) for setup in run.setups)
        length = sum(setup.length_to(setup.of("fore")) for setup in run.setups)
        wanted = listed["line"], listed["dh"], listed["length"]
        assert (run.line, dh, length) == pytest.approx(wanted, abs=1e-8)
    for (setup, one), listed in zip(sides, expected["intermediate_sights"], strict=True):
        found = one.line, setup.of("back")[0].point, one.point, setup.rise_to([one])
        assert found == pytest.approx(tuple(listed.values()))


@pytest.mark.parametrize("name", ["gsi/network.gsi", "gsi/six-stations.gsi"])
def test_the_means_of_faces_and_rounds(field, name):
    path, expected = field(name)
    network = ja.read(path, plain_means=True)
    found = {(one.line, one.kind): one.value for one in network.observations}
    kinds = {"direction": "direction", "zenith": "z-angle", "slope_distance": "s-distance"}
    assert len(found) == 3 * len(expected["means"])
    for mean in expected["means"]:
        for key, kind in kinds.items():
            assert abs(math.remainder(found[mean["line"], kind] - mean[key], math.tau)) < 1e-9


@pytest.mark.parametrize(
    "name", ["gsi/network.gsi", "gsi/six-stations.gsi", "sdr33/traverse-rounds.sdr"]
)
def test_the_repeatability_by_iso_17123(field, name):
    path, expected = field(name)
    setups = {one.line: one.setup for one in ja.read_sights(path)}
    checks = ja.read(path, plain_means=True).field_checks["setups"]
    found = {setups[record["line"]]: record for record in checks}
    for listed in expected["rounds"]:
        for key in ("rounds", "s_direction", "s_zenith", "index_error"):
            assert found[listed["setup"]][key] == pytest.approx(listed[key], abs=2e-10), key


@pytest.mark.parametrize(("name", "seconds"), [("network", 3), ("six-stations", 2)])
def test_a_free_network_under_its_stated_model(field, tmp_path, name, seconds):
    path, expected = field(f"gsi/{name}.gsi")
    reference = expected["reference_adjustment"]
    first, second, *_ = reference["points"]
    points = tmp_path / "datum.csv"
    points.write_text(f"id,x,y,z,fix,adj\n{first},0,0,0,xyz,\n{second},50,0,,y,xz\n")
    instrument = f"direction={seconds},distance=1,{NO_CENTRING}"
    network = ja.read(path, points=points, instrument=instrument, plain_means=True)
    assert_adjusts_to(network, reference, 2e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("marks-epoch-1", {"instrument": f"direction=5,distance=2,{NO_CENTRING}"}),
        ("marks-epoch-2", {"instrument": f"direction=5,distance=2,{NO_CENTRING}"}),
        ("traverse-rounds", {"instrument": f"direction=2,distance=2,{NO_CENTRING}", "plane": True}),
    ],
)
def test_a_network_on_control_under_its_stated_model(field, tmp_path, name, options):
    path, expected = field(f"sdr33/{name}.sdr")
    reference = expected["reference_adjustment"]
    listed = reference["points"].items()
    points = control(tmp_path, [(name, at) for name, at in listed if name in reference["fixed"]])
    lines = reference.get("lines_left_out")
    network = ja.read(path, points=points, plain_means=True, leave_out=lines, **options)
    assert_adjusts_to(network, reference, 2e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("level-intermediate", {"instrument": "setup=0.1", "leave_out": "intermediate"}),
        ("level-two-loops", {"instrument": "setup=0.1", "leave_out": "intermediate"}),
        ("level-network", {"instrument": "levelling=1", "leave_out": [815], "turning_points": "*"}),
    ],
)
def test_a_levelling_under_its_stated_model(field, tmp_path, name, options):
    path, expected = field(f"gsi/{name}.gsi")
    reference = expected["reference_adjustment"]
    mark = {"level-intermediate": "R1", "level-two-loops": "R53879", "level-network": "G"}[name]
    points = control(tmp_path, [(mark, reference["points"][mark])])
    assert_adjusts_to(ja.read(path, points=points, **options), reference, 1e-6)


def job(field, folder, name):
    path, expected = field(f"starnet/{name}.dat")
    (folder / "job.snproj").write_text(project_text(expected["settings"]))
    return [folder / "job.snproj", path], expected


@pytest.mark.parametrize("name", ["underground", "levelling"])
def test_a_local_job_gives_what_starnet_published(field, tmp_path, name):
    files, expected = job(field, tmp_path, name)
    network = ja.read(files)
    for one, listed in zip(network.observations, expected["first_sigmas"], strict=False):
        assert (one.line, one.kind) == (listed["line"], listed["kind"])
        assert one.sigma == pytest.approx(listed["sigma"], rel=1e-5)
    result = assert_adjusts_to(network, expected["published"], 5.1e-5, chi_square=2e-5)
    for name, point in expected["published"]["points"].items():
        found = result.points[name]
        for key, sigma in {"s_north": found.sx, "s_east": found.sy, "s_height": found.sz}.items():
            assert key not in point or sigma == pytest.approx(point[key], abs=1e-6)


def test_a_grid_job_is_refused_by_name_unless_it_is_to_be_flat(field, tmp_path):
    files, expected = job(field, tmp_path, "traverse")
    with pytest.raises(ja.InputError, match="map grid EPSG:2953.*--flat"):
        ja.read(files)
    network = ja.read(files, flat=True)
    used = Counter(one.kind for one in network.observations)
    assert used == expected["counts"]["observations_used"]
    assert_adjusts_to(network, expected["reference_adjustment"], 2e-5)


def test_curvature_and_refraction_give_the_published_heights_of_the_traverse(field, tmp_path):
    path, expected = field("starnet/traverse.dat")
    (tmp_path / "job.snproj").write_text(project_text(expected["settings"] | {"grid": None}))
    result = ja.adjust(ja.read([tmp_path / "job.snproj", path]))
    for name, point in expected["published"]["points"].items():
        assert result.points[name].z == pytest.approx(point["height"], abs=1e-4)


def test_two_data_files_with_their_own_project(field):
    first, expected = field("starnet/braced-1.dat")
    files = [first.with_name("braced.snproj"), first, first.with_name("braced-2.dat")]
    with pytest.raises(ja.InputError, match="UTM83/CSRS-11N"):
        ja.read(files)
    network = ja.read(files, flat=True)
    assert {Path(one.file).name for one in network.observations} == {"braced-1.dat", "braced-2.dat"}
    assert_adjusts_to(network, expected["reference_adjustment"], 2e-5)


def test_the_misnamed_levelling_line_is_named(field, capsys):
    assert main(["adjust", str(field("gsi/level-network.gsi")[0]), "--free"]) == 0
    out, err = capsys.readouterr()
    assert "line 815: the levelling from I to N" in err and "began at H" in err
    assert "1 suspect. The worst is the dh from I to N" in out
    assert "line 252: the height stored" in err and "line 530: the height stored" in err


def test_readings_that_disagree_are_named_and_left_out(field):
    for name, line in (("sdr33/marks-epoch-2.sdr", 31), ("gsi/six-stations.gsi", 153)):
        network = ja.read(field(name)[0])
        assert [line in one["lines"] for one in network.field_checks["face_differences"]] == [True]
        assert any(str(line) in note and "disagree" in note for note in network.notes)


def test_resection_sights_go_to_the_setup_after_them(field):
    network = ja.read(field("gsi/ertola.gsi")[0])
    stations = {one.line: one.points[0] for one in network.observations}
    wanted = dict.fromkeys([496, 497, 524], "STAZLIB3") | dict.fromkeys([525, 526, 532], "STAZLIB4")
    assert {line: stations[line] for line in wanted} == wanted
    assert any("lines 1 to 495: left out" in note for note in network.notes)


def test_a_loose_figure_does_not_cost_the_rest_its_start_values(field):
    result = ja.adjust(ja.read(field("gsi/ertola.gsi")[0], station="STAZION1"), free=True)
    assert result.converged and len(result.points) == 495


def test_a_state_takes_an_epoch_whose_stored_coordinates_are_dummies(field):
    first, second = (ja.read_epochs(field(f"sdr33/marks-epoch-{k}.sdr")[0]) for k in (1, 2))
    verdicts = ja.epochs(second, previous=ja.epochs(first)).verdicts
    assert Counter(verdicts.values()) == {"stable": 13, "not-judged": 5}


def test_two_epochs_of_free_stations(field):
    paths, values = zip(*(field(f"sdr33/marks-epoch-{k}.sdr") for k in (1, 2)), strict=True)
    result = ja.epochs(ja.read_epochs(paths))
    assert result.converged.all() and "ST1" not in result.points
    # Distances between marks do not depend on the datum.
    for epoch, expected in zip(result.coordinates, values, strict=True):
        points = expected["reference_adjustment"]["points"]
        listed = np.array([list(points[name].values()) for name in ("M1", "M10")])
        found = epoch[[result.points.index("M1"), result.points.index("M10")]]
        assert_allclose(math.dist(*found), math.dist(*listed), atol=1e-3)
