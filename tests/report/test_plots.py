import math
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import EllipseCollection
from matplotlib.quiver import Quiver

import jadjust as ja
from jadjust.frame import AXES

UNIT = {"n": (0, 1), "e": (1, 0), "s": (0, -1), "w": (-1, 0)}


def in_axes(axes, east, north):
    return [float(np.dot(UNIT[letter], (east, north))) for letter in axes]


def layer(figure, kind):
    return [one for one in figure.axes[0].collections if isinstance(one, kind)][-1]


@pytest.mark.parametrize("axes", AXES)
def test_north_is_up_in_every_convention(polar, axes):
    """N lies 400 m east and 300 m north of A, and its ellipse points 30° east of north."""
    places = {"A": (1000, 5000), "B": (1400, 5000), "N": (1400, 5300)}
    for point in polar["points"]:
        point["x"], point["y"] = in_axes(axes, *places[point["id"]])
    along_x, along_y = in_axes(axes, 0.5, math.sqrt(0.75))
    polar["points"][2] |= {
        "major_angle": math.atan2(along_y, along_x),
        "major": 2e-3,
        "minor": 1e-3,
    }
    figure = ja.plot(polar | {"axes": axes, "ellipse_scale": 2.5})
    plan, texts = figure.axes[0], {text.get_text(): text for text in figure.axes[0].texts}
    first, second = (plan.transData.transform(texts[name].xy) for name in "AN")
    assert (second - first) / math.dist(first, second) == pytest.approx([0.8, 0.6])

    ellipses = layer(figure, EllipseCollection)
    assert ellipses.get_angles()[0] % 180 == pytest.approx(60)
    (bar,) = (line for line in plan.lines if line.get_gid() == "scale")
    (stated,) = (float(text.removesuffix(" mm")) for text in texts if text.endswith(" mm"))
    diameters = np.array([ellipses.get_widths()[0], ellipses.get_heights()[0]])
    assert diameters / np.ptp(bar.get_xdata()) * stated == pytest.approx([10, 5])

    own = dict(zip("xy", in_axes(axes, *places["A"]), strict=True))
    for axis, value in zip((plan.xaxis, plan.yaxis), places["A"], strict=True):
        assert float(axis.get_major_formatter()(value)) == own[axis.get_label_text()[0]]


@pytest.mark.parametrize(("axes", "direction"), [("ne", (0, -1)), ("sw", (0, 1)), ("en", (-1, 0))])
def test_an_arrow_points_where_the_point_went(outputs, axes, direction):
    arrows = layer(ja.plot(outputs.document("epochs") | {"axes": axes}), Quiver)
    assert (arrows.U[0], arrows.V[0]) == pytest.approx(0.01 * np.array(direction), abs=0.003)


def test_a_power_curve_has_the_rates_and_their_band(outputs):
    study = outputs.document("study")
    rows = [row for row in study["rows"] if (row["outliers"], row["estimator"]) == (1, "huber")]
    (panel,) = (a for a in ja.plot(study).axes if a.get_title("left") == "1 outlier")
    expected = [[row["magnitude"], 100 * row["success_rate"]] for row in rows]
    assert panel.lines[1].get_xydata() == pytest.approx(np.array(expected))
    band, ends = (
        panel.collections[1].get_paths()[0].vertices[:, 1],
        [r["success_rate_interval"] for r in rows],
    )
    assert (band.min(), band.max()) == pytest.approx((100 * np.min(ends), 100 * np.max(ends)))


def test_levelling_has_heights_for_its_main_plot(polar):
    for point in polar["points"]:
        point |= {"x": None, "y": None, "z": 1.0, "sz": 0.002}
    assert [bar.get_height() for bar in ja.plot(polar).axes[0].patches] == [2, 2, 2]
    with pytest.raises(ja.InputError, match="no point has x and y"):
        ja.plot(polar, "network")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("power", {}, "choose from network, detail"),
        (None, {"path": "map.jpg"}, ".png, .svg or .pdf"),
        ("detail", {"around": "Q"}, "no point 'Q'"),
        (None, {"around": "N"}, "name the plot"),
    ],
)
def test_wrong_requests_are_explained(polar, name, options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.plot(polar, name, **options)


def test_the_same_result_gives_the_same_file_whatever_the_users_settings(polar):
    plain = ja.plot(polar, "residuals").encoded("svg")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert ja.plot(polar, "residuals").encoded("svg") == plain
        assert matplotlib.rcParams["font.size"] == 30


def test_a_stored_result_is_drawn_without_jax_or_pyplot(outputs):
    code = (
        "import sys, jadjust as ja; ja.plot(sys.argv[1]);"
        "assert not {'jax', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, outputs.path("adjust", ".json")], check=True)
