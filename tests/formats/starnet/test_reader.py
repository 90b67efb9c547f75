"""STAR*NET: records, inline options and projects."""

import math

import pytest

import jadjust as ja
from tests.formats.starnet.projects import project_text

ARCSECOND = math.pi / 648_000
ACCURACY = {"distance_m": 0.002, "distance_ppm": 3, "angle_arcsec": 4, "direction_arcsec": 2}
ACCURACY |= {"zenith_arcsec": 5, "centring_instrument_m": 0.001, "centring_target_m": 0.002}
ACCURACY |= {"centring_vertical_m": 0.003, "levelling_m_per_root_km": 0.002}
SETTINGS = {"adjustment": "3D", "instruments": {"default": ACCURACY}}
SQUARE = """\
.2D
C 1 1000 1000 ! !
TB N00-00-00E
T 1 90-00-00 100
T 2 90-00-00 100  # turning left
T 3 90-00-00 100 'a nail
T 4 90-00-00 100
TE 1 90-00-00 2
"""


def listed(network):
    return [(one.kind, "".join(one.points), round(one.value, 6)) for one in network.observations]


def degrees(value):
    return round(math.radians(value), 6)


def test_a_traverse_from_a_fixed_bearing(saved):
    network = ja.read(saved("a.dat", SQUARE))
    points = ja.adjust(network).points
    found = [value for name in "234" for value in points[name][1:3]]
    assert found == pytest.approx([1000, 1100, 1100, 1100, 1100, 1000], abs=1e-6)
    (closure,) = network.field_checks["traverses"]
    assert (closure["angular"], closure["linear"]) == pytest.approx((0, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        (".ORDER FromAtTo\nA B-A-C 10-30-0", [("angle", "ABC", degrees(10.5))]),
        ("a A-B-C -90-0-0", [("angle", "ABC", degrees(270))]),
        ("A A-B-C 10.3000", [("angle", "ABC", degrees(10.5))]),
        (".U GONS\nB A-B 100", [("azimuth", "AB", degrees(90))]),
        ("B A-B S10-00-00W !", [("azimuth", "AB", degrees(190))]),
        (
            ".UNITS FeetUS\nD A-B 3937\n.UNITS\nD A-C 5",
            [("distance", "AB", 1200), ("distance", "AC", 5)],
        ),
        (".SEP /\nD A-1/B 5", [("distance", "A-1B", 5)]),
        (".SCALE 0.5\nD A-B 5", [("distance", "AB", 2.5)]),
        (".DATA OFF\nanything\n.DATA ON\nD A-B 5", [("distance", "AB", 5)]),
        ("DV A-B 5 90-0-0", [("z-angle", "AB", degrees(90)), ("s-distance", "AB", 5)]),
        (".3D\n.DELTA ON\nDV A-B 5 -1 1.5/1", [("distance", "AB", 5), ("dh", "AB", -1)]),
        (
            ".3D\nBM A-B N90-0-0W 10 30-0-0 &&*",
            [("azimuth", "AB", degrees(270)), ("distance", "AB", 5)],
        ),
        (
            "D A-B 5\nSS A-B-C 1-0-0 2\nSS A-C-B 1-0-0 5",
            [("distance", "AB", 5), ("angle", "ABC", degrees(1)), ("distance", "AC", 2)],
        ),
        ("E A 5 0.01\nL A-B 1 100 *\nL A-C 2 100", [("z", "A", 5), ("dh", "AC", 2)]),
    ],
)
def test_records_and_options(saved, text, wanted):
    assert listed(ja.read(saved("a.dat", text))) == wanted


def test_a_side_shot_to_a_point_of_its_own_is_kept(saved):
    network = ja.read(saved("a.dat", SQUARE + "SS 2-1-S 45-0-0 10"))
    assert ja.adjust(network).points["S"][1:3] == pytest.approx((1007.07107, 1092.92893))


def test_a_side_shot_that_is_repeated_or_then_occupied_still_places_its_point(saved):
    shots = "SS 2-1-S 45-0-0 10\nSS 2-1-S 45-0-9 10.1\nSS S-2-T 180-0-0 10"
    network = ja.read(saved("a.dat", SQUARE + shots))
    assert ja.adjust(network).points["T"][1:3] == pytest.approx((1014.14214, 1085.85786))


def test_default_sigmas_follow_the_formulas_of_the_manual(saved):
    text = (
        "DB A\nDM B 0-0-0 50 53-07-48.37\nDN C 9-0-0 7\nDE\nM A-B-C 90-0-0 20 90-0-0\nL A-B 1 250"
    )
    network = ja.read([saved("a.snproj", project_text(SETTINGS)), saved("a.dat", text)])
    sigmas = {(one.line, one.kind): one.sigma for one in network.observations}
    d, h, s, c2, v2 = 40, 30, 50, 0.001**2 + 0.002**2, 2 * 0.003**2
    variances = {
        (2, "direction"): (2 * ARCSECOND) ** 2 + c2 / d**2,
        (2, "s-distance"): (0.002 + 3e-6 * s) ** 2 + (d / s) ** 2 * c2 + (h / s) ** 2 * v2,
        (2, "z-angle"): (5 * ARCSECOND) ** 2 + (h / s**2) ** 2 * c2 + (d / s**2) ** 2 * v2,
        (3, "direction"): (7 * ARCSECOND) ** 2,
        (5, "angle"): (4 * ARCSECOND) ** 2 + 0.002**2 * (1 / 1600 + 1 / 400) + 1e-6 * 2000 / 800**2,
        (6, "dh"): 0.002**2 * 0.25,
    }
    for key, variance in variances.items():
        assert sigmas[key] == pytest.approx(math.sqrt(variance), rel=1e-5), key
    assert not network.aposteriori


def test_a_project_reads_the_files_that_are_switched_on_unless_others_are_given(saved):
    files = ['2 "off.dat"', '3 "C:\\Jobs\\Day One.DAT"']
    settings = SETTINGS | {"adjustment": "2D", "coordinate_order": "east-north", "units": "FeetInt"}
    project = saved("a.snproj", project_text(settings, files))
    with pytest.raises(ja.InputError, match="a.snproj: its data file .* is not beside it"):
        ja.read(project)
    saved("day one.dat", "C A 10 20 ! !\nD A-B 10")
    network = ja.read(project)
    assert (network.frame.axes, network.points["A"].x) == ("en", pytest.approx(3.048))
    assert listed(ja.read([project, saved("b.dat", "D A-C 100")])) == [("distance", "AC", 30.48)]


def test_a_named_instrument_comes_from_the_project_or_from_a_file(saved):
    data = saved("a.dat", ".INST TS1\nD A-B 100\n.INST\nD A-B 100")
    with pytest.raises(ja.InputError, match=r"a.dat, line 2: .*\[TS1\].*--instrument"):
        ja.read(data)
    file = saved("ours.txt", "centring = 0\ndistance = 4\n[ts1]\ndistance = 1")
    assert [one.sigma for one in ja.read(data, instrument=file).observations] == [0.001, 0.004]


def test_a_plan_has_no_values(saved):
    text = ".2D\nC A 0 0 ! !\nC B 0 100 ! !\nC N 100 0\nM A-B-N\nD B-N"
    network = ja.read(saved("a.dat", text), planned=True, instrument="distance=1+10ppm,centring=0")
    assert [one.sigma for one in network.observations][1:] == pytest.approx([0.002, 0.002414214])
    assert ja.design(network).to_dict()["status"] == "analysed"


def test_epochs_take_the_settings_of_the_project_before_them(saved):
    project = saved("a.snproj", project_text(SETTINGS | {"units": "FeetInt"}))
    files = [saved(f"{k}.dat", f"E A 0 !\nL A-B {k} 100") for k in (1, 2)]
    read = ja.read_epochs([project, *files], times=["2024-01-01", "2024-02-01"])
    assert [epoch.values[0] for epoch in read.epochs] == pytest.approx([0.3048, 0.6096])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("G1 A-B 1 2 3", "G1 needs the ellipsoid"),
        ("XY A-B 1", '"XY" is not supported'),
        (".INCLUDE more.dat", "INCLUDE is not supported; name both"),
        (".FROB", "not supported"),
        (".D ON", "is not one of"),
        ("D A-B 17,43", "decimal point"),
        ("D A-B-C 5", "not 2 names"),
        ("D A-B", "lacks its"),
        ("D A-B 5 0", "must be positive"),
        ("D A-B 5 0.01 nail", "too many"),
        ("M A-B-C 10-0-0 5 1.2", "a sigma or a vertical observation"),
        ("A A-B-C 10-61-0", "60 minutes"),
        ("B A-B N100-0-0E", "quarter"),
        ("DN B 0-0-0", "outside a set"),
        ("C A 1 3 ! !", "fixed at other coordinates"),
    ],
)
def test_faults_are_named(saved, line, message):
    with pytest.raises(ja.InputError, match=f"a.dat, line 3: .*{message}"):
        ja.read(saved("a.dat", f"C A 1 2 ! !\nD A-B 5\n{line}\nD A-B 5\n"))


@pytest.mark.parametrize(("options", "name"), [("", "100.1"), (".SEP :", "1-2")])
def test_a_backsight_may_be_named_like_an_angle(saved, options, name):
    network = ja.read(saved("a.dat", f".2D\n{options}\nTB {name}\nT A 90-0-0 10\nTE B\n"))
    assert listed(network)[0] == ("angle", f"A{name}B", degrees(90))


def test_directions_without_zenith_angles_in_both_faces(saved):
    text = "DB S\nDN A 0-0-0\nDN B 50-0-0\nDN B 230-0-0\nDN A 180-0-0\nDE\n"
    values = [value for *_, value in listed(ja.read(saved("a.dat", text)))]
    assert values == [0, degrees(50), degrees(50), 0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("D A-B 10", "line 1: distances are taken as horizontal"),
        (".2D\nC A 1 2 !\nD A-B 10", "line 2: a single sigma or ! is for north alone"),
    ],
)
def test_what_a_record_leaves_open_is_named(saved, text, words):
    assert any(words in note for note in ja.read(saved("a.dat", text)).notes)


def test_a_data_file_that_is_listed_twice(saved):
    saved("a.dat", SQUARE)
    with pytest.raises(ja.InputError, match="would count twice"):
        ja.read(saved("a.snproj", project_text(SETTINGS, ['3 "a.dat"', '3 "A.DAT"'])))
