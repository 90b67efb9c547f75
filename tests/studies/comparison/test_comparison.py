import json

import numpy as np
import pytest

import jadjust as ja
from jadjust.cli.main import main
from jadjust.studies.comparison.runner import observed_order
from tests.engine.problem.test_secant import EXACT, START, in_numpy, minimum, trilateration
from tests.paths import SAMPLES


@pytest.mark.parametrize("order", [1.0, 1.618, 2.0])
def test_the_order_of_a_known_sequence(order):
    steps = [1.0]
    for _ in range(4):
        steps.append(0.3 * steps[-1] ** order)
    assert observed_order(np.array([*steps, 1e-13, 1e-12, 1.0]), 1e-11) == pytest.approx(order)
    assert observed_order(np.array(steps[:2]), 1e-11) is None
    assert observed_order(np.array(steps[::-1]), 1e-11) is None
    assert observed_order(np.array([1.0, 0.99999, 0.1]), 1e-11) is None
    assert observed_order(np.array([1.0, 1e-5, 4e-6]), 1e-11) is None
    noisy = np.array([*steps[:3], 2e-5, 1e-5, 3e-4, 1e-5])
    assert observed_order(noisy, 1e-11) == pytest.approx(order)


def test_the_table_shows_the_bias_and_the_divergence_of_the_published_step():
    names = ["autodiff", "secant-residual", "secant-weighted"]
    result = ja.compare(trilateration(), START, methods=names, starts=0)
    exact, biased, lost = result.rows
    assert exact.error < 1e-9
    assert exact.evaluations == exact.iterations == len(exact.history["cost"])
    assert exact.history["error"][0] == pytest.approx(abs(START - minimum()).max())
    assert round(exact.order) == 1  # residuals make Gauss-Newton linear
    assert (biased.status, biased.evaluations) == ("converged", 3 * biased.iterations)
    assert 1e-4 < biased.error < 1e-3
    assert (lost.status, lost.order) == ("diverged", None)
    assert "diverged" in str(result)
    json.dumps(result.to_dict(), allow_nan=False)


def test_without_residuals_the_order_is_two():
    result = ja.compare(trilateration(EXACT), START + 20, methods=["autodiff"], starts=0)
    assert result["autodiff"].order == pytest.approx(2, abs=0.3)


def test_a_model_without_derivatives_is_compared_among_secants():
    methods = {"exact": ja.Autodiff(), "mine": ja.Secant(central=True)}
    result = ja.compare(trilateration(model=in_numpy), START, methods=methods, starts=0)
    assert [row.method for row in result.rows] == ["mine"]
    assert result.reference == "secant-central"
    assert "Autodiff is left out" in str(result)


def test_the_command_counts_a_mirror_image_as_a_miss(tmp_path, capsys):
    out = tmp_path / "comparison.json"
    options = ["--methods", "autodiff", "--distances", "300,1", "--json", str(out)]
    assert main(["compare", str(SAMPLES / "arc-section.gkf"), *options]) == 0
    assert "scatter (m)" in capsys.readouterr().out
    written, sample = (json.loads(p.read_text()) for p in (out, SAMPLES / "compare-1.json"))
    assert (sample["format"], sample["version"]) == ("jadjust-compare", 1)
    assert written.keys() == sample.keys()
    assert written["rows"][0].keys() == sample["rows"][0].keys()
    # The stations lie on the x axis, so a start converges on its own side of it.
    draws = np.random.default_rng(0).normal(size=(2, 32, 2))
    assert written["distances"] == [1, 300]
    assert written["rows"][0]["converged"] == [1, 1]
    expected = np.mean(60 + 300 * draws[1, :, 1] > 0)
    assert written["rows"][0]["at_minimum"] == [1, pytest.approx(expected, abs=0.1)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["newton"]}, "no method 'newton'; choose from autodiff"),
        ({"methods": []}, "at least one"),
        ({"starts": -1}, "starts must be"),
        ({"distances": [0.0]}, "positive"),
        ({"scale": [1.0, 2.0, 3.0]}, "scale must be"),
        ({"stop": 5}, "must be a Stop"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.compare(trilateration(), START, **options)


def test_there_is_no_comparison_without_a_minimum():
    with pytest.raises(ja.NotSolvedError, match="no minimum.*singular"):
        ja.compare(trilateration(np.array([50.0, *[np.nan] * 4])), START)
