"""Field books in CSV, point lists, and what tables of kinds share with them."""

import math

import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja
from tests.formats.surveys import GON, book_text, dms, survey

TRUTH, ROWS = survey()


def means(network):
    """The values by their kind and points, with directions from each station's first."""
    zeros, found = {}, {}
    for one in sorted(network.observations, key=lambda one: one.points):
        zero = zeros.setdefault(one.points[0], one.value) if one.kind == "direction" else 0.0
        found[one.kind, *one.points] = (one.value - zero) % (math.tau if zero else math.inf)
        found["rise", one.kind, *one.points] = one.to_dh - one.from_dh
    return pytest.approx(found, abs=2e-6)


@pytest.fixture
def same(saved):
    """Asserts that a text is the plain book of the survey."""
    wanted = means(ja.read(saved("plain.csv", book_text(ROWS))))

    def check(text, **options):
        network = ja.read(saved("book.csv", text), **options)
        assert means(network).expected == wanted
        return network

    return check


@pytest.mark.parametrize(
    "header",
    [
        "Station,Target,Hz,V,SD,HI,HT",
        "STN,To,HA,VA,Slope Dist,IH,TH",
        "From,To,Direction,Zenith,Slope distance (m),Instrument height,Target height",
        "at,point,hz_gon,za_gon,distance,hi_m,hr_m",
    ],
)
def test_the_usual_spellings(same, header):
    same(book_text(ROWS, header), angle_unit="gon")


def test_separators_and_decimal_marks(same):
    same(book_text(ROWS).replace(",", ";").replace(".", ","))
    same("A job\n\n" + book_text(ROWS).replace(",", "\t"))


@pytest.mark.parametrize(("unit", "metres"), [("ft", 0.3048), ("usft", 1200 / 3937)])
def test_feet(same, unit, metres):
    header = "Station,Target,Hz [gon],V [gon],SD{0},HI{0},HT{0}"
    same(book_text(ROWS, header.format(""), metres), length_unit=unit)
    same(book_text(ROWS, header.format(f" [{unit}]"), metres))


def test_stations_and_heights_that_are_written_once(same):
    lines, seen = ["Station,Target,Hz,V,SD,HI,HT"], set()
    for r in ROWS:
        station, hi = ("", "") if r.station in seen else (r.station, r.hi)
        ht = "" if r[:2] in seen else r.ht
        lines.append(
            f"{station},{r.target},{dms(r.direction)},{dms(r.zenith)},{r.distance},{hi},{ht}"
        )
        seen |= {r.station, r[:2]}
    same("\n".join(lines))


@given(st.randoms(use_true_random=False), st.floats(0, 400))
def test_named_rounds_may_stand_in_any_order_and_on_any_circle(same, random, turn):
    rows = sorted(random.sample(ROWS, len(ROWS)), key=lambda row: row.station)
    rows = [r._replace(direction=(r.direction + r.round * turn * GON) % math.tau) for r in rows]
    header, *lines = book_text(rows).splitlines()
    lines = [f"{line},{'I' * r.face},{r.round}" for line, r in zip(lines, rows, strict=True)]
    network = same("\n".join([f"{header},Face,Round", *lines]))
    assert [one["rounds"] for one in network.field_checks["setups"]] == [2] * 4


def test_both_faces_in_one_row_and_elevation_angles(same):
    other = {(*r[:2], r.round): r for r in ROWS if r.face == 2}
    lines = ["Station,Target,Hz I,Hz II,V I,V II,SD,HI,HT"]
    for r in (row for row in ROWS if row.face == 1):
        second = other[(*r[:2], r.round)]
        angles = map(dms, (r.direction, second.direction, r.zenith, second.zenith))
        lines.append(",".join([*r[:2], *angles, *map(str, r[4:7])]))
    same("\n".join(lines))
    rows = [r._replace(zenith=math.remainder(math.pi / 2 - r.zenith, math.tau)) for r in ROWS]
    assert any("elevations" in note for note in same(book_text(rows)).notes)


def test_a_round_that_shares_only_its_backsight_has_its_own_circle(saved):
    text = "Station,Target,Hz,Round\nS,A,0,1\nS,B,50,1\nS,A,100,2\nS,C,170,2\n"
    network = ja.read(saved("a.csv", text), angle_unit="gon")
    found = [(one.points[1], round(one.value / GON), one.setup) for one in network.observations]
    assert found == [("A", 0, 1), ("B", 50, 1), ("A", 100, 2), ("C", 170, 2)]


@pytest.mark.parametrize(
    "text",
    [
        "At,From,To,Angle,Distance,Bearing,sigma_dist\nA,B,C,90-00-00,100,,2+20ppm\nA,,B,,,S45-00-00E,",
        "Station,Backsight,Foresight,HA,HD,Azimuth,s_hd\nA,B,C,90-00-00,100,,2mm+20ppm\nA,,B,,,135-0-0,",
        "kind,At,From,To,value,sigma\nangle,A,B,C,90-00-00,3\ndistance,A,,C,100,2+20ppm\n"
        "azimuth,,A,B,S 45°00'00\" E,3",
    ],
)
def test_angles_bearings_and_sigmas_in_ppm(saved, text):
    angle, distance, azimuth = ja.read(saved("a.csv", text)).observations
    assert (angle.points, angle.value) == (("A", "B", "C"), pytest.approx(math.pi / 2))
    assert (distance.kind, distance.points) == ("distance", ("A", "C"))
    assert distance.sigma == pytest.approx(0.004)
    assert (azimuth.points, azimuth.value) == (("A", "B"), pytest.approx(0.75 * math.pi))


def test_a_sigma_in_ppm_follows_each_epochs_own_distance(saved):
    rows = (
        "epoch,kind,from,to,value,stdev\n1,distance,A,B,100,1+10ppm\n2,distance,A,B,200,1+10ppm\n"
    )
    epochs = ja.read_epochs(saved("a.csv", rows)).epochs
    assert_allclose([(e.values[0], e.sigmas[0]) for e in epochs], [(100, 0.002), (200, 0.003)])


@pytest.mark.parametrize(
    "text",
    [
        "Point,BS,IS,FS,Dist\nA,1.5,,,20\n,1.2,,0.5,40\nX,,1.0,,20\nB,,,1.7,20\nSum,2.7,,2.2,",
        "Station,Backsight,Intermediate,Foresight,Distance\nA,1.5,-,-,20\nT,,,0.5,20\nT,1.2,,,20\n"
        "B,,,1.7,20\nX,,1.0,,20",
        "From,To,BS,FS,Length\nA,T,1.5,0.5,40\nT,B,1.2,1.7,40\nT,X,1.2,1.0,40",
        "From,To,dH,Length [km]\nA,T,1.0,0.04\nT,B,-0.5,0.04\nT,X,0.2,0.04",
        "kind,from,to,value,length\ndh,A,T,1.0,40\ndh,T,B,-0.5,40\ndh,T,X,0.2,40",
        "kind,from,to,value,length,stdev\ndh,A,T,1,40,5/km\ndh,T,B,-.5,40,5mm/km\ndh,T,X,.2,40,1",
    ],
)
def test_levelling_is_weighted_by_length(saved, text):
    points = saved("marks.txt", "A 100.0\n")
    network = ja.read(saved("a.csv", text), points=points, instrument="levelling=5")
    assert [one.sigma for one in network.observations] == pytest.approx([0.001] * 3)
    result = ja.adjust(network)
    assert (result.points["B"].z, result.points["X"].z) == pytest.approx((100.5, 101.2))


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("c.txt", "7,10.5,20.25,3,iron pin, found\n", {"axes": "ne"}),
        ("c.txt", "Control\n7 20.25 10.5 3 iron pin\n", {"axes": "en"}),
        ("c-pnezd.csv", "7;10,5;20,25;3;pin\n", {}),
        ("PENZD.txt", "7\t20.25\t10.5\t3\n", {}),
        ("c.txt", "7 10,5 20,25 3,0\n", {"axes": "ne"}),
        ("c.csv", "P,N,E,Z,D\n7,10.5,20.25,3,pin\n", {}),
        ("c.csv", "Point,Easting,Northing,Elev,Description\n7,20.25,10.5,3,pin\n", {}),
    ],
)
def test_point_lists(saved, name, text, options):
    network = ja.read(saved("a.csv", book_text(ROWS)), points=saved(name, text), **options)
    point = network.points["7"]
    assert (*network.frame.east_north(point.x, point.y), point.z) == (20.25, 10.5, 3)
    assert point.fixed == "xyz" and any("held fixed" in note for note in network.notes)


def test_a_list_without_a_header_does_not_say_which_is_north(saved):
    with pytest.raises(ja.InputError, match="c.txt: .*--axes ne for PNEZD"):
        ja.read(saved("a.csv", book_text(ROWS)), points=saved("c.txt", "7,10,20,3,pin"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Station,Target,Hz\nA,B,12.5", "line 2: .*--angle-unit"),
        ("Station,Target,Hz [deg]\nA,B,380", "line 2: .*full circle"),
        ("Station,Target,SD\n,B,12.5", "line 2: .*station is empty"),
        ("Station,Target,SD\nA,,12.5", "line 2: .*target is empty"),
        ("Station,Target,SD\nA,B,-1", "line 2: .*negative"),
        ("Station,Target,SD,Face\nA,B,1,3", "line 2: the face"),
        ("Station,Target,SD,Target heigth\nA,B,1,3", "line 1: .*did you mean"),
        ("Station,Hz,V,SD\nA,1,2,3", "line 1: the header lacks the column target"),
        ("Point,BS,FS\nA,,1.2", "line 2: no backsight"),
        ("From,To,dH,Length\nA,B,1,0", "line 2: .*positive"),
        (
            "Station,Target,Hz [deg],V [deg]\nS,A,0,99\nS,B,50,101\nS,B,250,299\nS,A,200,301",
            "line 5: .*--angle-unit gon",
        ),
    ],
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(ja.InputError, match=f"a.csv, {message}"):
        ja.read(saved("a.csv", text))


def test_repeated_angles_are_one_observation_even_across_zero(saved):
    book = "At,From,To,Angle,HD\nA,B,C,399.9996,50.000\nA,B,C,0.0008,50.002\nA,B,D,100,70\n"
    network = ja.read(saved("book.csv", book), angle_unit="gon")
    (angle,) = (one for one in network.observations if one.points == ("A", "B", "C"))
    assert angle.value % math.tau == pytest.approx(0.0002 * GON)


def test_a_column_that_resembles_an_optional_one_is_only_ignored(saved):
    table = "id,z,fix\nA,0,z\n\nkind,from,to,value,stdev,lengths\ndh,A,B,1,2,9\n"
    network = ja.read(saved("table.csv", table))
    assert network.observations[0].sigma == 0.002 and "is ignored" in network.notes[0]


def test_repeated_height_differences_of_a_sight_are_averaged(saved):
    book = "Station,Target,Hz,HD,dH\nA,B,0,50,1.001\nA,B,0,50,1.005\n"
    network = ja.read(saved("book.csv", book), angle_unit="gon")
    assert [one.value for one in network.observations if one.kind == "dh"] == pytest.approx([1.003])
