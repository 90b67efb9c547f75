"""Network design, against closed forms, a convex solver, enumeration and simulation."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, stats

import jadjust as ja
from jadjust.cli.main import main
from jadjust.report.terminal import summary
from jadjust.studies.design.search import descend
from tests.paths import SAMPLES

CONTROL = {"A": (0.0, 0.0), "B": (400.0, 30.0), "C": (150.0, 380.0), "D": (-90.0, 240.0)}
NEW = {"P": (120.0, 110.0), "Q": (260.0, 200.0)}
SIGHTS = ["AP", "BP", "CP", "DP", "AQ", "BQ", "CQ", "PQ"]
SIGMAS = 1e-3 * np.array([2.0, 3.0, 2.5, 4.0, 3.0, 2.0, 3.5, 1.5])


def trilateration():
    network = ja.Network()
    for name, place in (CONTROL | NEW).items():
        network.add_point(name, *place, **{"adj" if name in NEW else "fix": "xy"})
    for ends, sigma in zip(SIGHTS, SIGMAS, strict=True):
        network.observe("distance", *ends, sigma=sigma)
    return network


def whitened():
    places, rows = CONTROL | NEW, np.zeros((8, 2, 2))
    for row, (a, b) in enumerate(SIGHTS):
        line = np.subtract(places[b], places[a])
        for name, sign in ((a, -1), (b, 1)):
            if name in NEW:
                rows[row, "PQ".index(name)] = sign * line / np.linalg.norm(line)
    return rows.reshape(8, 4) / SIGMAS[:, None]


def covariance(counts):
    return np.linalg.inv(np.einsum("...n,ni,nj->...ij", counts, whitened(), whitened()))


def redundancy(counts):
    return 1 - counts * np.einsum("ni,...ij,nj->...n", whitened(), covariance(counts), whitened())


def point_errors(counts):
    variances = np.diagonal(covariance(counts), axis1=-2, axis2=-1)
    return np.sqrt(variances[..., ::2] + variances[..., 1::2])


def figure(counts, criterion):
    if criterion == "D":
        return np.linalg.det(covariance(counts)) ** (1 / 8)
    errors = point_errors(counts)
    return errors.max(-1) if criterion == "worst" else np.sqrt((errors**2).mean(-1))


def every_plan(budget):
    cuts = np.array(list(itertools.combinations(range(1, budget), 7)))
    return np.diff(cuts, prepend=0, append=budget).astype(float)


def test_preanalysis_needs_no_values():
    result = ja.design(trilateration(), alpha=0.05, power=0.8)
    before, ones = result.before, np.ones(8)
    assert (result.status, result.after, result.spent) == ("analysed", None, 8)
    for name in ("A", "D", "worst"):
        assert getattr(before.figures, name) == pytest.approx(figure(ones, name), rel=1e-9)
    np.testing.assert_allclose([o.redundancy for o in before.observations], redundancy(ones))
    bias = 2.8016 * SIGMAS / np.sqrt(redundancy(ones))
    np.testing.assert_allclose([o.mdb for o in before.observations], bias, rtol=1e-4)
    shift = before.detectable["P"].plan ** 2 / np.linalg.eigvalsh(2 * covariance(ones)[:2, :2])[-1]
    assert stats.ncx2.sf(stats.chi2.isf(0.05, 2), 2, shift) == pytest.approx(0.8)


@pytest.mark.parametrize("criterion", ["A", "D", "worst"])
def test_repetitions_match_a_convex_solver_and_enumeration(criterion):
    result = ja.design(trilateration(), budget=20, criterion=criterion)

    def slack(x):
        sizes = point_errors(x[:8]) if criterion == "worst" else figure(x[:8], criterion)
        return x[8] - 1e3 * sizes

    limits = [{"type": "eq", "fun": lambda x: x[:8].sum() - 20}, {"type": "ineq", "fun": slack}]
    convex = optimize.minimize(
        lambda x: x[8],
        np.full(9, 2.5),
        bounds=[(1, 20)] * 8 + [(0, 9)],
        constraints=limits,
        tol=1e-12,
    )
    assert 1e3 * result.relaxed == pytest.approx(convex.fun, rel=1e-5)
    assert result.status == "optimised" and result.repetitions.sum() == result.spent == 20
    reached = getattr(result.after.figures, criterion)
    assert reached == pytest.approx(figure(result.repetitions, criterion), rel=1e-9)
    assert reached == pytest.approx(figure(every_plan(20), criterion).min(), rel=2e-3)
    assert result.even == pytest.approx(figure(np.full(8, 2.5), criterion))


def test_a_floor_on_redundancy_holds_for_whole_repetitions():
    plans = every_plan(20)
    sizes, allowed = figure(plans, "A"), redundancy(plans).min(1) >= 0.35
    assert sizes[allowed].min() > 1.01 * sizes.min()
    result = ja.design(trilateration(), budget=20, min_redundancy=0.35)
    assert redundancy(result.repetitions).min() >= 0.35
    assert pytest.approx(sizes[allowed].min(), rel=5e-3) == result.after.figures.A
    with pytest.warns(ja.NotConvergedWarning, match="stays below 0.6.*mean of all is 0.500"):
        assert ja.design(trilateration(), budget=20, min_redundancy=0.6).status == "limits-not-met"


@given(st.integers(9, 60), st.integers(0, 3))
def test_a_plan_keeps_to_its_limits(budget, headroom):
    most = -(-budget // 8) + headroom
    result = ja.design(trilateration(), budget=budget, max_repetitions=most)
    counts = result.repetitions
    assert counts.sum() == budget and counts.min() >= 1 and counts.max() <= most
    assert result.relaxed <= result.after.figures.A * (1 + 1e-5)


def test_a_plan_may_do_without_observations():
    result = ja.design(trilateration(), budget=6, min_repetitions=0)
    assert result.repetitions.sum() == 6
    assert len(result.plan.observations) == np.count_nonzero(result.repetitions)
    plans = every_plan(14) - 1 + 1e-9
    assert pytest.approx(figure(plans, "A").min(), rel=1e-6) == result.after.figures.A
    records = result.to_dict()["after"]["observations"]
    assert [SIGHTS[one["observation"]] for one in records] == [o["from"] + o["to"] for o in records]
    with pytest.raises(ja.NotSolvedError, match="does not determine every target"):
        ja.design(trilateration(), budget=3, min_repetitions=0)


def test_simulation_confirms_the_predicted_precision(tmp_path):
    result = ja.design(trilateration(), budget=20)
    ja.write(result.plan, tmp_path / "plan.gkf")
    problem, start = ja.read(tmp_path / "plan.gkf").problem()
    # Every single measurement is drawn with its own sigma, and then averaged.
    random, trials = np.random.default_rng(0), 40_000
    means = [
        random.normal(0, sigma, (trials, count)).mean(1)
        for sigma, count in zip(SIGMAS, result.repetitions, strict=True)
    ]
    fits = ja.solve_batch(problem, start, observed=problem.observed + np.transpose(means))
    scatter = np.sqrt(np.mean((np.asarray(fits.params) - np.ravel([*NEW.values()])) ** 2, axis=0))
    predicted = [sigma for name in NEW for sigma in result.after.points[name][4:6]]
    np.testing.assert_allclose(scatter, predicted, rtol=3 / math.sqrt(2 * trials))


def test_stations_spread_at_equal_angles():
    network = ja.Network()
    network.add_point("T", 0, 0, adj="xy")
    for name, degrees in zip("ABC", (0, 150, 215), strict=True):
        turn = math.radians(degrees)
        network.add_point(name, 100 * math.cos(turn), 100 * math.sin(turn), fix="xy")
        network.observe("distance", name, "T", sigma=0.003)
    result = ja.design(network, move={"B": 60, "C": (-90, -20, -100, -50)})
    places = [result.plan.points[name] for name in "ABC"]
    bearings = [math.degrees(math.atan2(p.y, p.x)) % 360 for p in places]
    np.testing.assert_allclose(bearings, [0, 120, 240], atol=0.01)
    assert pytest.approx(2 * 0.003 / math.sqrt(3), rel=1e-7) == result.after.figures.A
    for one, place in zip(result.plan.observations, places, strict=True):
        assert one.value == pytest.approx(math.hypot(place.x, place.y))

    # Out of reach of that optimum, the station stops at the tangent to its disc.
    moved = ja.design(network, move={"B": 20, "C": (-50, -50, -86.6, -86.6)}).plan.points["B"]
    expected = 150 - math.degrees(math.asin(0.2))
    assert math.degrees(math.atan2(moved.y, moved.x)) == pytest.approx(expected, abs=0.01)


def test_a_free_levelling_loop_with_correlated_lines():
    network = ja.Network()
    for name in "ABCD":
        network.add_point(name, adj="Z")
    for ends, sigma in zip(("AB", "BC", "CD", "DA"), (1e-3, 1e-3, 3e-3, 2e-3), strict=True):
        network.observe("dh", *ends, sigma=sigma)
    block = 1e-6 * np.array([[1, 0.5], [0.5, 1]])
    network.correlate(0, block)
    result = ja.design(network, budget=14, criterion="D")
    design = np.roll(np.eye(4), 1, axis=1) - np.eye(4)

    def mean_axis(pair, third, fourth):
        variances = np.diag([0, 0, 9e-6 / third, 4e-6 / fourth])
        variances[:2, :2] = block / pair
        return np.prod(np.linalg.eigvalsh(design.T @ np.linalg.inv(variances) @ design)[1:]) ** (
            -1 / 6
        )

    plans = [(a, b, 14 - 2 * a - b) for a in range(1, 7) for b in range(1, 14 - 2 * a)]
    best = min(plans, key=lambda plan: mean_axis(*plan))
    assert result.repetitions.tolist() == [best[0], *best]
    assert pytest.approx(mean_axis(*best)) == result.after.figures.D
    assert "set to 0" in result.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 7}, "need 8"),
        ({"budget": 20.5}, "whole number"),
        ({"budget": 20, "min_repetitions": None}, "whole number"),
        ({"budget": 20, "max_repetitions": 2}, "cannot be spent"),
        ({"min_repetitions": 0}, "need a budget"),
        ({"criterion": "E"}, "A, D or worst"),
        ({"min_redundancy": 1.0}, "below 1"),
        ({"move": {"Z": 5}}, "not in the network"),
        ({"move": {"A": (1, 0, 0, 1)}}, "xmin, xmax"),
        ({"move": {"A": math.nan}}, "positive radius"),
        ({"targets": ["A"]}, "not an adjusted point"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.design(trilateration(), **options)


def test_a_plan_needs_coordinates():
    network = trilateration()
    network.add_point("R", adj="xy")
    network.observe("distance", "A", "R", sigma=0.002)
    with pytest.raises(ja.InputError, match="missing for R"):
        ja.design(network)


def test_planned_sigmas_take_their_lengths_from_the_coordinates(tmp_path):
    (tmp_path / "a.gkf").write_text(
        """<gama-local><network><points-observations distance-stdev="1 2">
        <obs from="A"><distance to="B"/><direction to="B" stdev="10"/></obs>
        <point id="A" x="0" y="0" fix="xy"/><point id="B" x="300" y="400" adj="xy"/>
        </points-observations></network></gama-local>"""
    )
    (tmp_path / "a.csv").write_text(
        "kind,from,to,value,unit,stdev\ndistance,A,B,,,2\ndirection,A,B,,gon,10\n"
    )
    for name in ("a.gkf", "a.csv"):
        found = ja.read(tmp_path / name, planned=True).observations
        assert [one.sigma for one in found] == pytest.approx([0.002, 1e-3 * math.pi / 200])
        assert all(math.isnan(one.value) for one in found)
        with pytest.raises(ja.InputError, match="val"):
            ja.read(tmp_path / name)
    network = trilateration()
    network.observe("distance", "A", "B", sigma=ja.Accuracy(0.001, ppm=2))
    assert network.observations[-1].sigma == pytest.approx(0.001 + 2e-6 * math.hypot(400, 30))


def test_the_command(tmp_path, capsys):
    source, plan, out = (str(tmp_path / name) for name in ("n.gkf", "plan.gkf", "out.json"))
    points = "".join(
        f'<point id="{name}" x="{x}" y="{y}" {"adj" if name in NEW else "fix"}="xy"/>'
        for name, (x, y) in (CONTROL | NEW).items()
    )
    sights = "".join(
        f'<distance from="{a}" to="{b}" stdev="{1e3 * sigma}"/>'
        for (a, b), sigma in zip(SIGHTS, SIGMAS, strict=True)
    )
    Path(source).write_text(
        f"<gama-local><network><points-observations>{points}<obs>{sights}</obs>"
        "</points-observations></network></gama-local>"
    )
    assert main(["design", source]) == 0
    assert f"{1e3 * figure(np.ones(8), 'A'):.3f}" in capsys.readouterr().out
    assert main(["design", source, "--budget=20", "--min-redundancy=0.6", "--plan", plan]) == 3
    assert "no plan was written" in capsys.readouterr().err and not Path(plan).exists()
    assert main(["design", source, "--budget", "20", "--plan", plan, "--json", out]) == 0
    document = json.loads(Path(out).read_text())
    counts, written = document["repetitions"], ja.read(plan).observations
    np.testing.assert_allclose([one.sigma for one in written], SIGMAS / np.sqrt(counts))
    assert [one.extern for one in written] == [f"repetitions={count}" for count in counts]
    for wrong in (["--move", "A"], ["--plan", source], ["--plan", out], ["--budget", "0"]):
        assert main(["design", source, *wrong]) == 2

    sample = json.loads((SAMPLES / "design-1.json").read_text())
    assert (sample["format"], sample["version"]) == (document["format"], document["version"])
    assert sample.keys() <= document.keys() and "It takes 20 of 20" in summary(sample)


def test_descent_follows_a_curved_valley_and_backs_away_from_nan():
    def valley(x):
        return (optimize.rosen(x) if x[1] < 1.1 else math.nan), optimize.rosen_der(x)

    found, settled = descend(valley, np.array([-1.2, 1.0]), 300, 1e-16)
    assert settled and found == pytest.approx([1, 1], abs=1e-6)
