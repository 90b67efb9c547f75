import itertools
import json
import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.engine.equations.model import Inputs
from jadjust.engine.quality.precision import marginals
from jadjust.engine.robust.estimators import spelled_out
from jadjust.studies.monitoring.adjustment.intake import as_epochs
from jadjust.studies.monitoring.adjustment.problem import SeriesProblem
from tests.engine.lowering import assert_lowers_for_cuda
from tests.paths import SAMPLES
from tests.studies.monitoring import plain
from tests.studies.monitoring.plain import analysed, campaign

SAMPLE = SAMPLES / "epochs-v1.state"


def assert_same(result, expected, tolerance=1e-7):
    order = [result.points.index(name) for name in expected.points]
    assert_allclose(result.coordinates[:, order], expected.coordinates, rtol=0, atol=tolerance)
    assert_allclose(result.statistics[:, order], expected.statistics, rtol=1e-3, atol=1e-4)


def test_thousands_of_epochs_with_gaps_share_one_program():
    analysed(campaign(1025), hold_fixed=True)
    made = campaign(1100, seed=1, missing=0.1)
    sights = made.observed.reshape(1100, 3, 12, 3)
    sights[5, :, 6] = np.nan  # a prism is gone
    sights[6, 1] = np.nan  # a station is off
    sights[7, :, 7, 1:], sights[7, 1:, 7] = np.nan, np.nan  # a prism has one direction
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = analysed(made, hold_fixed=True)
        assert compiled == []
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert result.converged.all() and result.record.iterations.max() <= 3
    for epoch, name in ((5, "P2"), (6, "S2"), (7, "P3")):
        assert np.isnan(result.coordinates[epoch, result.points.index(name)]).all()
    assert "direction from S1 to P3: left out" in result.epochs[7].notes[0]

    free, given = np.r_[0:3, 8:15], made.truth[0].copy()

    def misfit(x):
        given[free] = x[:-3].reshape(-1, 3)
        return plain.misfit(made, 1099, given, x[-3:])

    start = np.r_[given[free].ravel(), plain.first_zeros(made, 1099)]
    x, covariance, chi_square = plain.gauss_newton(misfit, start)
    assert_allclose(result.coordinates[-1, free].ravel(), x[:-3], rtol=0, atol=1e-8)
    sigmas = np.sqrt(covariance.diagonal()[:-3] * chi_square / result.epochs[-1].dof)
    assert_allclose(result.sigmas[-1, free].ravel(), sigmas, rtol=1e-6)


def test_the_programs_lower_for_cuda():
    # One sight has every kind of equation that the slope has.
    made = campaign()
    made.network.observations[3:] = []
    given = as_epochs(made.network, made.times, made.observed[:, :3], None)
    shared = SeriesProblem(next(given.series(given.epochs)), {})
    problem = shared.problem

    def run(starts, observed):
        fits = ja.solve_batch(problem, starts, observed=observed, own_starts=True, path="once")
        inputs = Inputs(fits.params, observed, problem.sigma[None], (problem.args[0][None],))
        return marginals(problem, ja.Autodiff(), inputs, None, np.eye(len(shared.slots))[:, :3])

    assert_lowers_for_cuda(
        run, np.ones((32, len(shared.slots))), np.ones((32, problem.observed.size))
    )


def test_networks_in_any_order_and_without_starts_give_the_same():
    made, random = campaign(), np.random.default_rng(0)
    networks = made.networks()
    for network in networks:
        random.shuffle(network.observations)
        network.observations = [replace(one, setup=id(network)) for one in network.observations]
        for name, point in network.points.items():
            if point.adjusted:
                network.points[name] = replace(point, x=None, y=None, z=None)
    assert_same(ja.epochs(networks[::-1], times=made.times[::-1]), analysed(made))


def test_bad_epochs_are_reported_and_the_others_go_on():
    made = campaign()
    clean = analysed(made)
    networks = made.networks()
    # The stations see different prisms, so the network falls apart.
    near = {"S1": "R1 R2 R3 R4 P1 P2", "S2": "R1 R2 R3 P3", "S3": "P4 P5 P6 P7"}
    kept = [one for one in networks[2].observations if one.points[1] in near[one.points[0]]]
    networks[2].observations = kept
    networks[3].observations = [one for one in kept if one.kind == "s-distance"][:3]
    networks[4].observations[50] = replace(networks[4].observations[50], value=0.3)
    networks.append(replace(networks[5], frame=ja.Frame("en")))
    with pytest.warns(ja.NotConvergedWarning, match="could not be adjusted"):
        result = ja.epochs(networks, times=[*made.times, "2025-01-01"])
    assert "axes" in result.unusable[0].reason and result.epochs[3].status == "empty"
    assert result.converged[2] and "from S3 to P4" in result.epochs[2].notes[0]
    assert np.isfinite(result.coordinates[2, :, 0]).sum() == 9
    assert not result.converged[4] or result.epochs[4].variance_p_value < 1e-9
    good = [0, 1, 5, 6, 7]
    assert_allclose(result.coordinates[good], clean.coordinates[good], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("scale", "noise", "linearizer"), [(1, 1, None), (1, 0, None), (10, 1, ja.Secant(central=True))]
)
def test_a_hinge_is_found_with_an_own_kind_whose_differences_are_rough(scale, noise, linearizer):
    turn, origin = np.array([[0.6, 0.8], [-0.8, 0.6]]), np.array([4e6, 1e6])

    def in_grid(p):
        return jax.numpy.linalg.norm((turn @ p[2:] + origin) - (turn @ p[:2] + origin))

    tape = ja.Kind("tape", in_grid, ("xy", "xy"), like="distance")
    corners = [0, 100 + 5j, 95 + 110j, -8 + 90j, 50 + 160j, 200 + 130j, 210 + 220j, 120 + 230j]
    places = dict(zip("ABCDEFGH", scale * np.array(corners), strict=True))
    network = ja.Network(aposteriori=False)
    for name, place in places.items():
        network.add_point(name, place.real, place.imag, adj="XY")
    for setup, figure in enumerate(("ABCDE", "CFGH")):
        for a, b in itertools.permutations(figure, 2):
            bearing = np.angle(places[b] - places[a]) % math.tau
            network.observe("direction", a, b, value=bearing, sigma=1e-5, setup=setup)
    for a, b in ("AB", "CD", "FG", "CH", "BF", "EH"):
        network.observe(tape, a, b, value=abs(places[b] - places[a]), sigma=0.001)
    values, sigmas = np.array([(one.value, one.sigma) for one in network.observations]).T
    observed = np.random.default_rng(0).normal(values, noise * sigmas, (2, len(values)))
    observed[1, -2:] = np.nan  # the second figure can now turn about C
    result = ja.epochs(network, observed=observed, linearizer=linearizer)
    assert result.converged.all()
    assert [epoch.observations for epoch in result.epochs] == [38, 22]


def test_a_station_set_up_elsewhere_gets_its_own_start():
    made = campaign(steps={"S1": (300.0, 330.0, 5.0)})
    result = analysed(made, ignore="S*", alpha=0.001)
    assert "S1" not in result.points and result.converged.all() and not result.moved.any()
    assert result.record.chi_square.max() < 120


def test_robust_epochs_do_not_take_a_blunder_for_a_displacement():
    made = campaign(missing=0)
    made.observed[5, 3 * 6 + 2] += 0.05
    epoch = analysed(made, alpha=0.001).epochs[5]
    assert (epoch.verdict, epoch.moved) == ("not-judged", []) and "--robust" in epoch.reason
    epoch = analysed(made, alpha=0.001, robust=True).epochs[5]
    assert epoch.verdict == "stable" and "s-distance from S1 to P2" in epoch.notes[0]


def test_adding_epochs_equals_doing_all_at_once(tmp_path):
    made = campaign(steps={"R2": (0.02, 0, 0)})
    made.observed.reshape(8, 3, 12, 3)[:6, :, 11] = np.nan
    # The logger had not finished the last two epochs.
    early = made._replace(observed=made.observed[:5].copy(), times=made.times[:5])
    early.observed[3:, 90:] = np.nan
    ja.save_state(tmp_path / "state", analysed(early, method="iwst"))
    result = analysed(made, previous=ja.load_state(tmp_path / "state"))
    assert len(result.added) == 5
    assert "already counted" in result.notes[0] and "replaced" in result.notes[1]
    assert_same(result, analysed(made, method="iwst"))
    again = analysed(made, previous=result)
    assert again.added == [] and again.epochs == result.epochs

    with pytest.raises(ja.InputError, match="method was iwst, and is stepwise"):
        analysed(made, previous=result, method="stepwise")
    with pytest.raises(ja.InputError, match="displacements are measured from it"):
        analysed(made._replace(observed=made.observed + 1e-6), previous=result)


def test_a_state_knows_its_estimator_however_it_is_spelled():
    def resumed(stored, robust):
        earlier = ja.load_state(SAMPLE)
        earlier.settings = replace(earlier.settings, robust=stored)
        return ja.epochs([], previous=earlier, robust=robust)

    def huber(a):
        return a

    # A release that lacked most of today's settings would have written this.
    assert len(resumed("qdf:k0=2.0:k=5.0", ja.Robust(ja.QDF(k0=2, k=5))).epochs) == 2
    with pytest.raises(ja.InputError, match="in qdf, screen was None, and is 5"):
        resumed("qdf:k0=2.0:k=5.0", "qdf:k=5:screen=5")
    with pytest.raises(ja.InputError, match="function of your own, huber"):
        resumed(spelled_out(ja.Robust(huber)), None)


def test_an_epoch_without_a_time_is_known_by_its_values():
    networks = campaign().networks()
    twin = replace(networks[2], observations=networks[2].observations[::-1], source="copy")
    result = ja.epochs([*networks, twin])
    assert len(result.epochs) == 8 and result.notes == ["already counted, and so skipped: copy"]
    assert result.velocities is None


def test_vectors_with_their_own_correlations_and_antenna_heights():
    random, networks, expected = np.random.default_rng(2), [], []
    places = dict(zip("ABCD", random.uniform(0, 900, (4, 3)), strict=True))
    for _ in range(2):
        network, normal, right = ja.Network(aposteriori=False), 0, 0
        for name, place in places.items():
            network.add_point(name, *place, adj="XYZ")
        for (i, a), (j, b) in itertools.combinations(enumerate(places), 2):
            root, height = 0.002 * (np.eye(3) + random.normal(0, 0.3, (3, 3))), random.uniform(1, 2)
            noise = root @ random.normal(size=3)
            for kind, value in zip(("dx", "dy", "dz"), places[b] - places[a] + noise, strict=True):
                rise = height * (kind == "dz")
                last = network.observe(kind, a, b, value=value + rise, sigma=1.0, to_dh=rise)
            network.correlate(last - 2, root @ root.T)
            design = np.linalg.solve(root, np.kron(np.eye(4)[j] - np.eye(4)[i], np.eye(3)))
            normal, right = (
                normal + design.T @ design,
                right + design.T @ np.linalg.solve(root, noise),
            )
        networks.append(network)
        expected.append((np.linalg.pinv(normal, 1e-10) @ right, np.linalg.pinv(normal, 1e-10)))
    result = ja.epochs(networks, alpha=1e-6, linearizer=ja.Secant())
    assert result.epochs[1].defect == 3
    assert_allclose(result.displacements[1].ravel(), expected[1][0] - expected[0][0], atol=1e-8)
    sigmas = np.sqrt(np.diag(expected[0][1] + expected[1][1]))
    assert_allclose(result.displacement_sigmas[1].ravel(), sigmas, rtol=1e-5)


def test_version_1_of_the_state_still_knows_its_epochs():
    again = ja.epochs(ja.read_epochs(SAMPLE.with_suffix(".csv")), previous=ja.load_state(SAMPLE))
    assert again.added == [] and len(again.epochs) == 2


def test_absent_points_do_not_enter_an_estimated_scale():
    def levelling(points):
        random, network = np.random.default_rng(points), ja.Network()
        for k in range(points):
            network.add_point(f"P{k}", z=0.0, adj="Z")
            for other in range(k if k < 6 else 2):
                value = random.normal(0, 0.001)
                network.observe("dh", f"P{other}", f"P{k}", value=value, sigma=0.001)
        return network

    robust, small = "huber:scale=mad:residuals=standardized", levelling(6)
    found = ja.epochs([levelling(26), small], robust=robust, progress=True).epochs[1]
    design = np.array([np.eye(6)[b] - np.eye(6)[a] for b in range(6) for a in range(b)])
    values, weights = np.array([one.value for one in small.observations]) / 0.001, np.ones(15)
    # All redundancies are equal, so standardizing changes nothing.
    for _ in range(200):
        root = weights**0.5
        residuals = design @ np.linalg.lstsq(design * root[:, None], values * root)[0] - values
        sizes = abs(residuals) * 0.67449 / np.median(abs(residuals))
        weights = np.minimum(1.345 / sizes, 1)
    assert found.chi_square == pytest.approx(weights @ residuals**2, rel=1e-5)


def test_levelling_from_one_benchmark():
    network = ja.Network(aposteriori=False)
    network.add_point("B", z=100.0, fix="z")
    for name in "MN":
        network.add_point(name, adj="z")
    for a, b in ("BM", "MN", "NB"):
        network.observe("dh", a, b, value=0.0, sigma=0.001)
    observed = [[1.0, 1.0, -2.0], [0.99, 1.01, -2.0]]
    result = ja.epochs(network, observed=observed, times=[2020.0, 2022.0])
    assert_allclose(result.coordinates[1, :, 2], [100, 100.99, 102], atol=1e-9)
    one = result.latest["M"]
    assert one.sz == pytest.approx(0.001 * math.sqrt(4 / 3)) and one.dx is None
    assert one.statistic == pytest.approx(75) and one.critical == pytest.approx(6.635, abs=1e-3)
    assert result.epochs[1].moved == ["M"] and result.latest["B"].statistic is None
    before = ja.epochs(network, observed=observed[::-1], times=[2018.0, 2019.0], previous=result)
    assert "measured from 2020-01-01" in before.notes[0]
    assert before.displacements[0, 1, 2] == pytest.approx(-0.01)
    years = 731 / 365.25
    assert result.velocities.values[1, 2] == pytest.approx(-0.01 / years)
    assert result.velocities.covariance[1, 2, 2] == pytest.approx((one.sz / years) ** 2)


def test_mistakes_are_named():
    made = campaign()
    for options, message in [
        ({"reference": ["R1", "Q9"]}, "no epoch has the reference point Q9"),
        ({"ignore": "*"}, "leaves no point"),
        ({"reference": 3}, "no epoch has the reference point 3"),
        ({"robust": "huber:scale=mad"}, "residuals=standardized"),
        ({"times": "2024-01-01"}, "8 epochs, but 1 times"),
        ({"method": "best"}, "stepwise or iwst"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"robust": "nonesuch"}, "unknown estimator"),
        ({"sigma": -1.0}, "sigma must be positive"),
        ({"times": made.times[:3]}, "8 epochs, but 3 times"),
        ({"times": [made.times[0]] * 8}, "other numbers"),
        ({"times": range(8)}, "is no time"),
        ({"joint": True}, "each with a time"),
    ]:
        with pytest.raises(ja.InputError, match=message):
            ja.epochs(made.network, observed=made.observed, **options)
    with pytest.raises(ja.InputError, match="read_epochs"):
        ja.epochs(["one.gkf"])


def public(shared, *names, **options):
    return ja.epochs(ja.read_epochs([shared / "networks" / f"{n}.gkf" for n in names]), **options)


def test_public_simulated_shifts_are_recovered(shared):
    result = public(shared, "deformation-data-1", "deformation-data-2")
    # The second file lists the shifts that it was generated with.
    lines = (shared / "networks" / "deformation-data-2.gkf").read_text().splitlines()
    stated = {words[1]: words[2:] for words in map(str.split, lines) if words[:1] == ["***"]}
    assert set(stated) - set(result.latest) == {"e", "k"}
    for name in set(stated) & set(result.latest):
        one = result.latest[name]
        assert_allclose((one.dx, one.dy), np.array(stated[name], float), atol=0.0025)
    assert result.epochs[1].datum == ["A", "B", "C"]


def test_public_tunnel_in_two_datums(shared):
    result = public(shared, "ctu-2020-barta-phase_0-1TK", "ctu-2020-barta-phase_1-1TK")
    assert result.epochs[0].chi_square == pytest.approx(48.255077, abs=1e-5)
    # Only the two free stations stand elsewhere.
    assert result.epochs[1].moved == ["4901", "4902"] and result.epochs[1].stable_test.passed
    assert abs(result.displacements[1, 2:]).max() < 0.0012


def test_public_castle_whose_points_come_and_go(shared):
    names = ["hrad0806", "hrad0811", "hrad1004", "hrad1010"]
    result = public(shared, *names, ignore=["4???", "5???", "6???"])
    assert result.converged.all() and str(result.times[1]).startswith("2008-11-21")
    assert np.nanmax(abs(result.displacements)) < 0.03
    for name, coordinates in zip(names, result.coordinates, strict=True):
        answer = json.loads((shared / "networks" / f"{name}.expected.json").read_text())["points"]
        answer = answer if isinstance(answer, dict) else {point["id"]: point for point in answer}
        for a, b in (("505", "512"), ("504", "541")):
            ours = math.dist(*(coordinates[result.points.index(p), :2] for p in (a, b)))
            theirs = math.dist(*((answer[p]["x"], answer[p]["y"]) for p in (a, b)))
            assert ours == pytest.approx(theirs, abs=2e-5)
