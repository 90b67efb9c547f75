"""Public networks against their independent answers. Set JADJUST_ALL_NETWORKS=1 for all of them."""

import json
import os

import pytest

import jadjust as ja

# Between them: correlated vectors, second faces, a hinged free network and observed coordinates.
SAMPLE = ["textbook-3D-Ghilani_GNSS_Baselines", "forum-GRO", "hrad0811", "minimal"]


def check(path, linearizer=None):
    expected = json.loads(path.with_suffix(".expected.json").read_text(encoding="utf-8"))
    result = ja.adjust(ja.read(path), linearizer=linearizer)
    assert (result.dof, result.defect) == (expected["dof"], expected["defect"]), path
    assert result.chi_square == pytest.approx(expected["chi_square"], 1e-3, 1e-4), path
    for name, values in expected["points"].items():
        for key, value in values.items():
            tolerance = 2e-3 * value + 1e-6 if key.startswith("s") else 1e-5
            assert abs(getattr(result.points[name], key) - value) <= tolerance, (path, name, key)


@pytest.mark.parametrize("name", SAMPLE)
def test_a_sample(shared, name):
    check(shared / "networks" / f"{name}.gkf")


@pytest.mark.skipif("JADJUST_ALL_NETWORKS" not in os.environ, reason="minutes of compiling")
@pytest.mark.parametrize("linearizer", [ja.Autodiff(), ja.Secant(central=True)])
def test_all(shared, linearizer):
    for path in sorted((shared / "networks").glob("*.gkf")):
        check(path, linearizer)


@pytest.fixture
def awkward(shared):
    return lambda name: ja.read(shared / "awkward" / f"{name}.gkf")


def test_two_points_with_one_name(awkward):
    suspects = ja.adjust(awkward("two-points-one-name")).suspects
    assert [suspect.points[-1] for suspect in suspects] == ["M5", "M5"]


def test_a_levelling_without_a_datum(awkward):
    with pytest.raises(ja.NotSolvedError, match="5 unconnected parts") as caught:
        ja.adjust(awkward("levelling-no-datum"))
    assert str(caught.value).count("can shift in height") == 5
    assert ja.adjust(awkward("levelling-no-datum"), free=True).defect == 5


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("heights-not-declared", ja.NotSolvedError, "points ST1, K27PV, FSL, FSP need z"),
        ("no-coordinates", ja.NotSolvedError, "No point has any coordinate"),
        ("fragment", ja.InputError, "<network> element is missing"),
    ],
)
def test_files_that_cannot_be_adjusted(awkward, name, error, message):
    with pytest.raises(error, match=message):
        ja.adjust(awkward(name))
