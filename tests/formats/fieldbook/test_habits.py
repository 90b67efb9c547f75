"""The habits of people who keep books, which must give the right values or a message."""

import pytest

import jadjust as ja
from tests.formats.surveys import GON


@pytest.fixture
def read(saved):
    def network(text, points=None, **options):
        points = points and saved("pnezd.txt", points)
        return ja.read(saved("a.csv", text), points=points, angle_unit="gon", **options)

    return network


def listed(network, kind):
    unit = 1 if kind in ("distance", "s-distance", "dh") else GON
    own = (one for one in network.observations if one.kind == kind)
    return [("-".join(one.points), round(one.value / unit, 6)) for one in own]


def says(network, words):
    return any(words in note for note in network.notes)


@pytest.mark.parametrize("back", ["A,B,B,0,50", "A,B,B,,50", "A,B,,,50"])
def test_each_angle_is_turned_from_its_own_backsight(read, back):
    network = read(f"At,From,To,Angle,HD\n{back}\nA,B,C,100,30\nA,C,D,100,40\n", "A,0,0\nB,50,0\n")
    points = ja.adjust(network).points
    found = [v for name in "CD" for v in network.frame.east_north(*points[name][1:3])]
    assert found == pytest.approx([30, 0, 0, -40], abs=1e-6)


def test_a_circle_that_is_not_zeroed_gives_no_angles(read):
    network = read("Station,Backsight,Target,Hz\nA,B,B,37\nA,,C,50\nC,A,D,20\nC,A,B,60\n")
    assert listed(network, "direction") == [("A-B", 37), ("A-C", 50), ("C-D", 20), ("C-B", 60)]


def test_a_ditto_mark_repeats_the_cell_above(read):
    network = read("Station,Target,V,HI,HT\nA,B,99,1.5,1.8\n″,C,98,″,″\n″,D,97,″,″\n")
    assert [(one.from_dh, one.to_dh) for one in network.observations] == [(1.5, 1.8)] * 3


def test_the_second_face_may_lack_its_target(read):
    network = read("Station,Target,Hz,V\nA,B,10,99\n,,210.002,301\n,C,50,99\n,,250.002,301\n")
    assert listed(network, "direction") == [("A-B", 10.001), ("A-C", 50.001)]


@pytest.mark.parametrize(("later", "sets"), [("2024-05-02 10:05", 1), ("2024-05-03 09:00", 2)])
def test_another_day_is_another_setup(read, later, sets):
    rows = f"A,B,0,2024-05-02 10:00\nA,C,50,\nA,D,10,{later}\nA,E,70,\n"
    assert len({one.setup for one in read(f"Station,Target,Hz,Date\n{rows}").observations}) == sets


@pytest.mark.parametrize("second", [250, 50])
def test_an_azimuth_in_the_second_face(read, second):
    network = read(f"Station,Target,Azimuth,V\nA,B,50,99\nA,B,{second},301\n")
    assert {value for _, value in listed(network, "azimuth")} == {50}


@pytest.mark.parametrize(
    "header",
    [
        "From Stn,To Stn,HAR,Ver,Slp Dist,Inst. H,Prism Ht",
        "Station No,Point Name,H Circle,V Circle,SD,Station Height,Pole Height",
    ],
)
def test_more_spellings(read, header):
    row = "\nA,B,10,99,50,1.5,1.8\n"
    assert (
        read(header + row).observations == read("Station,Target,Hz,V,SD,HI,HT" + row).observations
    )


def test_a_plain_sigma_is_that_of_the_only_measured_column(read):
    network = read("From,To,Distance,Sigma\nA,B,1000,±2+2ppm\nA,C,1000,0.003\n")
    assert [one.sigma for one in network.observations] == pytest.approx([0.004, 0.003])


@pytest.mark.parametrize(("unit", "metres"), [("ft", 1200 / 3937), ("ift", 0.3048)])
def test_the_user_says_which_foot_a_heading_means(read, unit, metres):
    points = f"P,N ({unit}),E ({unit})\nA,2000000,0\n"
    network = read(f"From,To,HD ({unit})\nA,B,1000\n", points, length_unit="usft")
    assert network.points["A"].y == pytest.approx(2e6 * metres, abs=1e-6)
    assert network.observations[0].value == pytest.approx(1000 * metres, abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "Sta,BS,FS\nA,+1.5,\nT,+1.2,-0.5\nB,,-1.7",
        "Sta,BS (+),HI,FS (-),Elev\nA,1.5,101.5,,100\nT,1.2,102.2,0.5,101\nB,,,1.7,100.5",
        "Sta,BS,HI,FS,Elev\nA,,,,100\n,1.5,101.5,,\nT,,,0.5,101\n,1.2,102.2,,\nB,,,1.7,100.5",
        "Point,BS,IS,FS\nA,1.5,0,0\nT,1.2,0.000,0.5\nB,0,0,1.7",
        "Point,BS,FS\nA,1.5,\nT,1.2,0.5\nB,,1.7\n,2.7,2.2\n,2.2,\nCheck,0.5,",
        "Point,BS [mm],FS [mm]\nA,1500,\nT,1200,500\nB,,1700",
        "From,To,BS,FS\nA,T,1.5,0.5\nT,B,1.2,1.7\nTotal,,2.7,2.2",
        "From,To,ΔH (m),L (km)\nA,T,1,0.1\nT,B,-0.5,0.1\nTotal,,0.5,0.2",
    ],
)
def test_ways_to_keep_a_levelling_book(read, text):
    network = read(text)
    assert listed(network, "dh") == [("A-T", 1), ("T-B", -0.5)]
    assert not says(network, "does not follow")


def test_a_staff_upside_down(read):
    assert listed(read("Point,BS,FS\nA,2,\nB,,-3"), "dh") == [("A-B", 5)]


@pytest.mark.parametrize(
    "text",
    [
        "Point,BS,FS\nA,3,\nCP,3,1\nCP,,1\nCP,2,\nB,1,1\nCP,1,4\nC,,5",
        "From,To,BS,FS\nA,CP,3,1\nCP,CP,3,1\nCP,B,2,1\nB,CP,1,4\nCP,C,1,5",
    ],
)
def test_change_points_of_one_name_are_other_pegs(read, text):
    points = ja.adjust(read(text, "A,50\n")).points
    assert (points["B"].z, points["C"].z) == pytest.approx((55, 48))


@pytest.mark.parametrize(
    ("text", "points", "words"),
    [
        ("Station,Target,Hz\nA,B,0\nA,C,9", "P,X,Y\nA,0,0\nB,9,0", "x is taken as north"),
        ("Station,Target,Hz,D\nA,B,0,50.1", None, 'the column "D" is ignored'),
        ("Station,Target,V\nA,B,89\nA,C,90.5\nA,D,91", None, "level sights do in degrees"),
        ("Station,Target,Azimuth,V\nA,B,250,301", None, "line 2: angles or azimuths in face II"),
        ("Station,Target,SD,HI\nA,B,100 usft,5.1", None, "heights without a unit"),
        ("Station,Target,SD\nA,B,100", "P,N [ft],E [ft]\nA,0,0", "the points are in feet"),
        ("Station,Target,SD\nA,B,100", "A,0,0,0\nB,9,0,0.000", "all heights are 0"),
        ("Point,BS,FS,RL\nA,1.5,,100\nT,1.2,0.6,101\nB,,1.7,100.5", None, "line 3: the level"),
        ("From,To,dH,sigma\nA,B,5,2", None, "a sigma is very large"),
        ("From,To,dH,Length\nA,B,5,12.4", None, "kilometres"),
    ],
)
def test_doubts_are_named(read, text, points, words):
    assert says(read(text, points), words)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Station,Target,Hz,min,sec\nA,B,57,32,28.4", "line 1: .*one cell"),
        ("From,To,dH,SD\nA,B,5,0.002", "line 2: .*standard deviation"),
        ("From,To,SD,sigma_sd\nA,B,50,0.002", r"line 2: .*sigma_sd \[m\]"),
        ("From,To,Hz,SD,sigma\nA,B,1,50,2", "line 1: .*sigma_hz"),
        ("At,From,To,Angle,HD\nA,B,C,50,\n,B,C,,20", "line 3: .*write its station"),
        ("At,From,To,Angle\nA,,C,50", "line 2: .*no backsight"),
        ("Point,BS,FS\nA,1500,\nB,,1100", r"line 1: .*BS \[mm\]"),
        ("OP,FP,Hz,V\nA,B,1,2\nA,C,1,2\nB,C,1,2", "line 1: the header lacks"),
    ],
)
def test_what_would_be_misread_is_refused(read, text, message):
    with pytest.raises(ja.InputError, match=f"a.csv, {message}"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "A,10,20,3,pin\nB,30,40,,nail\nTotal,40,60,3\n",
        "P,N,E,Z\nA,10,20,3\nB,30,40,\nSum,40,60,3\n",
        "A,10,20,3,pin; 12\nB,30,40,-99999.000,nail\n",
        "A 10 20 3 iron pin\nB 30 40 iron pin\n",
        "Station,Northing,Easting,Elevation\nA,10,20,3\nB,30,40,\n",
        "Point Number,Northing,Easting,Point Elevation\nA,10,20,3\nB,30,40,\n",
    ],
)
def test_exported_lists_of_points(read, text):
    points = read("From,To,HD\nA,B,28", text).points.values()
    assert [(p.id, p.y, p.x, p.z) for p in points] == [("A", 10, 20, 3), ("B", 30, 40, None)]


@pytest.mark.parametrize("extra", ["RL,p", "elev,pt", "x_ft,z_ft", "bs,fs", "station,from"])
def test_further_columns_leave_a_table_of_points_as_it_is(read, extra):
    rows = f"kind,from,to,value,stdev\ndh,A,B,1,2\npoint,x,y,h,fix,{extra}\nA,1,2,3,xyz,8,9\n"
    point = read(rows).points["A"]
    assert (point.x, point.y, point.z) == (1, 2, 3)


@pytest.mark.parametrize(("target", "warned"), [("B", True), ("C", False)])
def test_epochs_that_are_joined_get_a_warning(saved, target, warned):
    first = saved("a.csv", "From,To,HD\nA,B,50\n")
    second = saved("b.csv", f"kind,from,to,value,stdev\ndistance,A,{target},50.01,2\n")
    assert says(ja.read([first, second]), "jadjust epochs compares them") == warned
