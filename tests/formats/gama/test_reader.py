import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jadjust as ja
from jadjust.formats.gama import values
from jadjust.formats.gama.reader import parse_gama
from jadjust.formats.text import decoding

GON, ARCSECOND = math.pi / 200, math.pi / 648_000


def document(body, defaults="", before="", after="", frame=""):
    return (
        f"<gama-local>\n<network {frame}>{before}\n<points-observations {defaults}>\n{body}\n"
        f"</points-observations>{after}</network></gama-local>"
    )


SAMPLE = document(
    """<point id=" Věž " x="1" y="2" z="3" fix="XYZ"/>
<point id="007" adj="xyZ"/>
<obs from="Věž" from_dh="1.5">
  <direction to="007" val="100" extern=" k1 "/>
  <direction to="B" val="-57-32-28.4"/>
  <distance to="007" val="4000"/>
  <z-angle to="007" val="300" stdev="7" to_dh="2"/>
  <angle from="007" bs="Věž" fs="B" val="35-44-60" stdev="2"/>
</obs>
<obs from="Věž"><direction to="007" val="0"/></obs>
<height-differences><dh from="Věž" to="007" val="-1.25" dist="4"/></height-differences>
<vectors><vec from="Věž" to="007" dx="1" dy="2" dz="3"/>
<cov-mat dim="3" band="1">4 1 9 0 16</cov-mat></vectors>
<coordinates><point id="B" x="5" y="6" adj="xy"/>
<cov-mat dim="2" band="0">1 4</cov-mat></coordinates>""",
    defaults='direction-stdev="10" distance-stdev="1 2 0.5"',
    after='<parameters sigma-apr="3" conf-pr="0.9" sigma-act="apriori"/>',
    frame='axes-xy="en" angles="right-handed"',
)


def test_values_and_sigmas_are_metres_and_radians():
    found = [(o.kind, o.value, o.sigma) for o in parse_gama(SAMPLE).observations]
    expected = [
        ("direction", 100 * GON, 10e-4 * GON),
        ("direction", -(57 * 3600 + 32 * 60 + 28.4) * ARCSECOND, 10 * ARCSECOND),
        ("distance", 4000, 0.005),
        ("z-angle", 300 * GON, 7e-4 * GON),
        ("angle", math.radians(35.75), 2 * ARCSECOND),
        ("direction", 0, 10e-4 * GON),
        ("dh", -1.25, 0.006),
        ("dx", 1, 0.002),
        ("dy", 2, 0.003),
        ("dz", 3, 0.004),
        ("x", 5, 0.001),
        ("y", 6, 0.002),
    ]
    assert [row[0] for row in found] == [row[0] for row in expected]
    np.testing.assert_allclose([r[1:] for r in found], [r[1:] for r in expected], rtol=1e-14)


def test_structure_is_kept():
    network = parse_gama(SAMPLE)
    first, second, _, zenith, angle, later = network.observations[:6]
    assert network.frame == ja.Frame("en", clockwise=False)
    assert (network.confidence, network.aposteriori) == (0.9, False)
    assert [(p.id, p.fixed, p.adjusted, p.datum) for p in network.points.values()] == [
        ("Věž", "xyz", "", ""),
        ("007", "", "xyz", "z"),
        ("B", "", "xy", ""),
    ]
    assert (first.extern, first.line, first.unit, second.unit) == ("k1", 7, "gon", "dms")
    assert first.setup == second.setup != later.setup
    assert (zenith.from_dh, zenith.to_dh) == (1.5, 2.0)
    assert angle.points == ("007", "Věž", "B")
    (block,) = network.correlated
    assert block.rows == range(7, 9)
    np.testing.assert_allclose(block.covariance, [[4e-6, 1e-6], [1e-6, 9e-6]])


def test_a_covariance_mixes_the_units_of_its_observations():
    body = """<obs from="A"><direction to="B" val="1-00-00"/><distance to="B" val="9"/>
    <cov-mat dim="2" band="1">4 3 9</cov-mat></obs>"""
    cross = 3 * ARCSECOND * 1e-3
    expected = [[4 * ARCSECOND**2, cross], [cross, 9e-6]]
    np.testing.assert_allclose(parse_gama(document(body)).correlated[0].covariance, expected)


def test_declarations_merge_and_a_conflict_is_noted():
    body = '<point id="A" x="1" y="2" adj="XYZ"/><point id="A" x="1.5" z="3" fix="z"/>'
    network = parse_gama(document(body))
    point = network.points["A"]
    assert (point.x, point.y, point.z, point.fixed, point.datum) == (1.5, 2, 3, "z", "xy")
    assert "other coordinates" in network.notes[0]


def test_ignored_settings_are_noted():
    network = parse_gama(document("", before='<parameters latitude="50" colour="red"/>'))
    assert ["colour" in network.notes[0], "flat" in network.notes[1]] == [True, True]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('<obs from="A"><distance to="B" val="1" stdev="0"/></obs>', "stdev.*positive"),
        ('<obs from="A"><distance to="B" val="1"/>\n\n<dh to="B" val="1"/></obs>', "no stdev"),
        ('<obs from="A"><distance to="B" val="1,5" stdev="1"/></obs>', "decimal point"),
        ('<obs from="A"><distance to="B" val="nan" stdev="1"/></obs>', "not a number"),
        ('<obs from="A"><distance to="B" val="-1" stdev="1"/></obs>', "negative"),
        ('<obs from="A"><distance to="B" val="1" stddev="1"/></obs>', "did you mean stdev"),
        ('<obs from="A"><direction to="B" val="1-75-00" stdev="1"/></obs>', "60 minutes"),
        ('<obs><distance to="B" val="1" stdev="1"/></obs>', "needs the attribute from"),
        ('<obs from="A"><distanse to="B"/></obs>', "<distanse> cannot stand inside <obs>"),
        ('<obs from="A" to_dh="2"><z-angle to="B" val="1"/></obs>', "on each observation"),
        ('<point id="A" adj="yes"/>', "lists axes"),
        ('<point id="A" x="1e400"/>', "not a number"),
        ('<point id="A&B"/>', "malformed XML"),
        ('<vectors><vec from="A" to="B" dx="1" dy="1" dz="1"/></vectors>', "<cov-mat>"),
        ('<obs><cov-mat dim="999999999" band="9"/></obs>', "has 0 observations"),
        *(
            (f'<coordinates><point id="A" x="1" y="1"/>{matrix}</coordinates>', message)
            for matrix, message in [
                ('<cov-mat dim="2" band="1">1 2 1</cov-mat>', "positive definite"),
                ('<cov-mat dim="2" band="1">1 1</cov-mat>', "needs 3 numbers"),
                ('<cov-mat dim="2" band="0">1 0</cov-mat>', "row 2"),
            ]
        ),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(body, message):
    with pytest.raises(ja.InputError, match=f"net.gkf, line 4: .*{message}"):
        parse_gama(document(body), "net.gkf")


@pytest.mark.parametrize(
    ("doctype", "message"),
    [
        ('<!DOCTYPE gama-local [<!ENTITY e "1">]>', "never expanded"),
        ('<!DOCTYPE gama-local [<!ENTITY e SYSTEM "other.txt">]>', "never expanded"),
        ("<!DOCTYPE gama-local [%other;]>", "never expanded"),
        ('<!DOCTYPE gama-local SYSTEM "gama-local.dtd">', "undefined entity"),
    ],
)
def test_entities_are_refused(doctype, message):
    with pytest.raises(ja.InputError, match=message):
        parse_gama(doctype + document('<point id="A" x="1&e;"/>'))


def test_an_external_dtd_is_accepted_and_lines_are_still_right():
    head = '\n<?xml version="1.0"?>\n<!DOCTYPE gama-xml\nSYSTEM "gama-xml.dtd">\n'
    assert parse_gama(head + document('<point id="A&amp;B"/>')).points["A&B"].line == 8


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(ja.InputError, match="cannot stand inside"):
        parse_gama("<gama-local><network>" + "<description>" * 100_000)
    monkeypatch.setattr(values, "MAX_CORRELATED", 1)
    with pytest.raises(ja.InputError, match="the limit is 1"):
        parse_gama(SAMPLE)
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 100)
    (tmp_path / "a.gkf").write_text(SAMPLE, encoding="utf-8")
    with pytest.raises(ja.InputError, match="larger than the limit"):
        ja.read(tmp_path / "a.gkf")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "declared"),
    [
        ("utf-8-sig", "utf-8"),
        ("utf-16", "utf-8"),
        ("utf-16-be", "utf-16"),
        ("utf-8", "utf-16"),
        ("utf-8", "iso-8859-2"),
        ("cp1250", "windows-1250"),
    ],
)
def test_files_as_people_save_them(tmp_path, encoding, declared, newline):
    text = f'<?xml version="1.0" encoding="{declared}"?>{SAMPLE}'.replace("\n", newline)
    (tmp_path / "a.gkf").write_bytes(text.encode(encoding))
    network, clean = ja.read(tmp_path / "a.gkf"), parse_gama(SAMPLE)
    assert (network.points, network.observations) == (clean.points, clean.observations)
    assert network.observations[0].line == 7


def test_a_code_page_is_asked_for_and_never_guessed(tmp_path):
    (tmp_path / "a.gkf").write_bytes(SAMPLE.encode("cp1250"))
    with pytest.raises(ja.InputError, match="line 4: byte 0xec.*--encoding"):
        ja.read(tmp_path / "a.gkf")
    assert "Věž" in ja.read(tmp_path / "a.gkf", encoding="cp1250").points


@settings(max_examples=300)
@given(st.integers(0, len(SAMPLE)), st.integers(0, 12), st.text('<>/"=-.,0e9 &x\n', max_size=4))
def test_a_damaged_file_gives_a_network_or_an_input_error(at, cut, inserted):
    try:
        network = parse_gama(SAMPLE[:at] + inserted + SAMPLE[at + cut :])
    except ja.InputError as error:
        assert "line" in str(error)
    else:
        assert all(math.isfinite(o.value) and o.sigma > 0 for o in network.observations)


def test_reading_and_help_do_not_import_jax(tmp_path):
    (tmp_path / "a.gkf").write_text(SAMPLE, encoding="utf-8")
    script = (
        "import sys, jadjust, jadjust.cli.main as cli; jadjust.read(sys.argv[1]);"
        "cli.main(['adjust', '--help']); sys.exit('jax' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path / "a.gkf"], capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
