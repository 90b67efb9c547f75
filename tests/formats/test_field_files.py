"""What all field formats share, on a generated survey whose truth is known."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.cli.main import main
from jadjust.formats.text import decoding
from tests.formats.surveys import TEXTS, book_text, control_text, gsi_text, sdr_text, survey

TRUTH, ROWS = survey()
ARCSECOND = math.pi / 648_000


def values(network):
    return [(one.kind, one.points, round(one.value, 9), one.line) for one in network.observations]


def assert_true(network, truth=TRUTH, atol=5e-5):
    result = ja.adjust(network)
    for name, place in truth.items():
        assert_allclose(result.points[name][1:4], place, rtol=0, atol=atol)
    return result


@given(seed=st.integers(0, 10**6), rounds=st.integers(1, 3), name=st.sampled_from(list(TEXTS)))
def test_every_format_gives_its_sights_and_the_true_coordinates(saved, seed, rounds, name):
    truth, rows = survey(seed, rounds)
    path = saved(name, TEXTS[name](rows))
    sights = ja.read_sights(path)
    assert [one[:2] for one in sights] == [row[:2] for row in rows]
    assert_allclose([one[2:7] for one in sights], [row[2:7] for row in rows], rtol=0, atol=6e-6)
    network = ja.read(path, points=saved("control.csv", control_text(truth)))
    assert_true(network, truth)
    lines = path.read_text().split("\n")
    assert all(one.points[1] in lines[one.line - 1] for one in network.observations)
    assert {one.file for one in network.observations} == {str(path)}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\r\n", "\r", " \n"])
def test_encodings_and_line_ends_change_nothing(saved, name, encoding, end):
    text = TEXTS[name](ROWS)
    other = saved(f"other-{name}", (text.replace("\n", end) + "\x1a").encode(encoding))
    assert values(ja.read(other)) == values(ja.read(saved(name, text)))


@pytest.mark.parametrize("name", ["job.gsi", "job.sdr", "job.dat"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_other_separators_change_nothing_or_are_named(saved, name, separator):
    text = TEXTS[name](ROWS)
    try:
        found = ja.read(saved(f"other-{name}", text.replace(" ", separator)))
    except ja.InputError as error:
        assert f"other-{name}, line " in str(error)
        assert any(cause in str(error) for cause in ("columns", "a space", "spaces or tabs"))
    else:
        assert values(found) == values(ja.read(saved(name, text)))


def test_a_legacy_code_page_stops_no_instrument_file_but_is_named_in_a_point(saved):
    text = sdr_text([row._replace(target=row.target.replace("P1", "Věž")) for row in ROWS])
    path = saved("job.sdr", (text + "13NMměřeno\n").encode("cp1250"))
    assert any("--encoding" in note for note in ja.read(path).notes)
    assert "Věž" in ja.read(path, encoding="cp1250").points


@pytest.mark.parametrize("name", TEXTS)
def test_the_limits_on_size_hold(saved, name, monkeypatch):
    text = TEXTS[name](ROWS)
    with pytest.raises(ja.InputError, match=f"{name}, line .*(limit|cells|quote)"):
        ja.read(saved(name, text + text.split("\n")[-3] * 3000))
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 500)
    with pytest.raises(ja.InputError, match="larger than the limit"):
        ja.read(saved(name, text))


def test_several_files_of_any_formats_make_one_network(saved, tmp_path):
    files = [
        saved(name, text([row for row in ROWS if row.station == station]))
        for (name, text), station in zip(TEXTS.items(), "ABCD", strict=True)
    ]
    rise = TRUTH["C"][2] - TRUTH["A"][2]
    files += [saved("dh.csv", f"kind,from,to,value,stdev\ndh,A,C,{rise},1\n")]
    files += [saved("control.csv", control_text(TRUTH))]
    document = assert_true(ja.read(files)).to_dict()
    assert {one["file"] for one in document["observations"]} == set(map(str, files[:5]))
    table = tmp_path / "residuals.csv"
    assert main(["adjust", *map(str, files), "--csv-observations", str(table)]) == 0
    assert {row["file"] for row in csv.DictReader(table.read_text().splitlines())} == set(
        map(str, files[:5])
    )


def test_two_networks_keep_their_own_sets_and_correlations(tmp_path):
    first, second = ja.read("example:dam"), ja.read("example:dam")
    second.correlate(0, np.array([[1, 0.5], [0.5, 1]]) * second.observations[0].sigma ** 2)
    ja.write(first, tmp_path / "a.gkf")
    ja.write(second, tmp_path / "b.csv")
    both = ja.read([tmp_path / "a.gkf", tmp_path / "b.csv"])
    assert [block.first for block in both.correlated] == [len(first.observations)]
    assert len(ja.adjust(both).orientations) == 2 * len(ja.adjust(first).orientations)


def test_files_that_make_no_one_network_are_refused(saved):
    text = "id,x,y,fix\nA,0,0,xy\nkind,from,to,value,stdev\ndistance,A,B,5,1\n"
    first = saved("a.csv", text)
    for other, message in (
        (text, "the same as .*a.csv"),
        (text.replace("A,0,0", "A,0,1"), "point A is fixed at y = 1.0"),
        (text.replace("x,y", "east,north"), "differ in their axes"),
    ):
        with pytest.raises(ja.InputError, match=message):
            ja.read([first, saved("b.csv", other)])


def test_the_accuracy_comes_from_an_option_a_mapping_or_a_file(saved):
    path = saved("job.gsi", gsi_text(ROWS))
    file = saved("ts.txt", "# ours\ndirection = 1\ndistance = 1 mm + 5 ppm\ncentring=0\nheight=0\n")
    stated = {"angle": 1, "distance": "0.001m+5ppm", "centering": 0, "height": 0}
    for instrument in (
        file,
        f"{file},zenith=1",
        "direction=1,distance=1+5ppm,centring=0,height=0",
        stated,
    ):
        network = ja.read(path, instrument=instrument)
        for one in network.observations:
            wanted = 1e-3 + 5e-6 * one.value if one.kind == "s-distance" else ARCSECOND
            assert one.sigma == pytest.approx(wanted)
        assert not any("default accuracy" in note for note in network.notes)
    assert any('default accuracy: directions 3"' in note for note in ja.read(path).notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instrument": "directon=1"}, "with one of direction"),
        ({"instrument": "absent.txt"}, "neither a file nor a setting"),
        ({"instrument": "direction=1mm"}, "cannot be in mm"),
        ({"instrument": "direction=0,centring=0"}, "line 2: .*a sigma of 0"),
        ({"leave_out": "1000"}, "line 1000: --leave-out finds no"),
        ({"leave_out": "first"}, "takes lines such as"),
        ({"length_unit": "gon"}, "no unit of length"),
        ({"refraction": 13}, "usually 0.13"),
    ],
)
def test_wrong_options_are_named(saved, options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.read(saved("job.gsi", gsi_text(ROWS)), **options)


def test_an_option_for_field_files_is_refused_for_other_input():
    with pytest.raises(ja.InputError, match="--plane is for field files"):
        ja.read("example:dam", plane=True)


def test_curvature_and_refraction_where_asked(saved):
    """On a sphere, with a sight that is an arc of 1/k times its radius."""
    radius, k, arc, rise = 6_371_000.0, 0.13, 1500.0, 30.0
    across, up = (radius + rise) * math.sin(arc / radius), (radius + rise) * math.cos(arc / radius)
    chord = math.hypot(across, up - radius)
    zenith = math.atan2(across, up - radius) - k * chord / (2 * radius)
    path = saved("long.csv", f"Station,Target,V [rad],SD\nA,B,{zenith!r},{chord!r}\n")
    for refraction, error in ((k, 0.0), (None, -(1 - k) * arc**2 / (2 * radius))):
        network = ja.read(path, refraction=refraction)
        angle, distance = (one.value for one in network.observations)
        assert distance * math.cos(angle) == pytest.approx(rise + error, abs=2e-4)
        assert any("--refraction" in note for note in network.notes) == (refraction is None)


def test_a_plane_adjustment_has_no_heights(saved):
    control = saved("control.csv", control_text(TRUTH))
    result = ja.adjust(ja.read(saved("job.sdr", sdr_text(ROWS)), points=control, plane=True))
    assert {one.kind for one in result.observations} == {"direction", "distance"}
    assert result.points["C"][1:4] == pytest.approx((*TRUTH["C"][:2], None), abs=5e-5)


@pytest.mark.parametrize("suffix", [".csv", ".gkf"])
@pytest.mark.parametrize("name", TEXTS)
def test_a_converted_file_is_the_same_network(saved, tmp_path, name, suffix, capsys):
    path, control = (
        saved(name, TEXTS[name](survey(noise=1)[1])),
        saved("c.txt", control_text(TRUTH)),
    )
    words = ["convert", str(path), str(tmp_path / f"out{suffix}"), "--points", str(control)]
    assert main(words) == 0
    before, after = ja.adjust(ja.read(path, points=control)), ja.adjust(ja.read(words[2]))
    assert (after.dof, after.chi_square) == pytest.approx((before.dof, before.chi_square))
    assert after.points["P1"][1:7] == pytest.approx(before.points["P1"][1:7], abs=1e-9)
    assert main(words) == 2 and "--output" in capsys.readouterr().err
    assert main([*words[:2], "--output", *words[2:]]) == 0


def test_study_and_design_take_field_files(saved, tmp_path):
    halves = [saved("a.gsi", gsi_text(ROWS[:24])), saved("b.sdr", sdr_text(ROWS[24:]))]
    words = [*map(str, halves), "--points", str(saved("c.csv", control_text(TRUTH)))]
    out = tmp_path / "out.json"
    assert main(["design", *words, "--json", str(out)]) == 0
    planned = {one["id"]: one for one in json.loads(out.read_text())["before"]["points"]}
    network = ja.read(halves, points=words[-1])
    network.aposteriori = False
    assert planned["P1"]["sx"] == pytest.approx(ja.adjust(network).points["P1"].sx, rel=1e-3)
    assert main(["study", *words, "--estimators", "ls", "--trials", "8", "--json", str(out)]) == 0
    assert len(json.loads(out.read_text())["observations"]) == 36


def moved_survey(shift):
    """The second epoch, in which P1 has risen."""
    rows = []
    for row in ROWS:
        level, up = row.distance * math.sin(row.zenith), row.distance * math.cos(row.zenith)
        up += shift * (row.target == "P1")
        zenith = math.atan2(level, up) % math.tau
        rows.append(row._replace(zenith=zenith, distance=math.hypot(level, up)))
    return rows


@pytest.mark.parametrize("name", TEXTS)
def test_epochs_of_field_files(saved, name):
    files = [saved(f"2024-0{k + 1}-01-{name}", TEXTS[name](moved_survey(0.02 * k))) for k in (0, 1)]
    result = ja.epochs(ja.read_epochs(files, points=saved("c.csv", control_text(TRUTH))))
    assert result.latest["P1"].dz == pytest.approx(0.02, abs=1e-4)
    assert [name for name in result.points if result.verdicts.get(name) == "moved"] == ["P1"]


def test_epochs_in_one_field_book(saved):
    lines = [
        f"{'Date' if not k + number else f'2024-0{k + 1}-01' * (number == 1)},{line}"
        for k in (0, 1)
        for number, line in enumerate(book_text(moved_survey(0.02 * k)).splitlines())
        if number or not k
    ]
    read = ja.read_epochs(
        saved("all.csv", "\n".join(lines)), points=saved("c.csv", control_text(TRUTH))
    )
    assert [epoch.name[:10] for epoch in read.epochs] == ["2024-01-01", "2024-02-01"]
    assert ja.epochs(read).latest["P1"].dz == pytest.approx(0.02, abs=1e-4)


def test_the_page_has_the_checks_and_keeps_names_as_text(saved, tmp_path):
    rows = [
        r._replace(station=r.station.replace("C", "<b>"), target=r.target.replace("C", "<b>"))
        for r in ROWS
    ]
    page = Path(tmp_path / "page.html")
    assert (
        main(["adjust", str(saved("job.csv", book_text(rows))), "--free", "--html", str(page)]) == 0
    )
    text = page.read_text()
    assert all(title in text for title in ("Faces and rounds", "Forward against back", "Traverses"))
    assert "&lt;b&gt;" in text and "<b>" not in text
