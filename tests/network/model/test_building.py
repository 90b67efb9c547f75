import itertools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadjust as ja

PLACES = {
    "A": (0.0, 0.0, 10.0),
    "B": (900.0, 50.0, 60.0),
    "C": (400.0, 800.0, -20.0),
    "N": (350.0, 300.0, 35.0),
}


def site(starts=True):
    network = ja.Network()
    for name in "ABC":
        network.add_point(name, *PLACES[name], fix="xyz")
    network.add_point("N", *((351.0, 299.0, 34.0) if starts else ()), adj="xyz")
    return network


def test_scale_additive_constant_and_refraction_are_recovered():
    network = site()
    for a, b in itertools.permutations(PLACES, 2):
        dx, dy, dz = np.subtract(PLACES[b], PLACES[a]) + (0, 0, 0.3)
        level, heights = math.hypot(dx, dy), {"from_dh": 1.5, "to_dh": 1.8}
        slope = math.hypot(level, dz) * (1 + 12e-6) - 0.034
        network.observe(
            "s-distance", a, b, value=slope, sigma=1e-3, scale="m", offset="c", **heights
        )
        network.observe("distance", a, b, value=level - 0.034, sigma=1e-3, offset="c")
        zenith = math.atan2(level, dz) - 0.13 * level / (2 * 6_371_000)
        zenith = zenith if a < b else math.tau - zenith
        network.observe("z-angle", a, b, value=zenith, sigma=1e-5, refraction="k", **heights)
    result = ja.adjust(network)
    found = {name: estimate.value for name, estimate in result.unknowns.items()}
    assert found == pytest.approx({"m": 12e-6, "c": -0.034, "k": 0.13}, rel=1e-6)
    assert result.points["N"][1:4] == pytest.approx(PLACES["N"], abs=1e-8)
    assert result.derived(lambda m: 1e6 * m, "m").value == pytest.approx(12)


def warm_tape(p, degrees):
    xa, ya, xb, yb, expansion = p
    return jnp.hypot(xb - xa, yb - ya) * (1 + expansion * degrees)


def opaque_tape(p, degrees):
    """Like a table look-up, it has derivatives that are silently zero."""
    return jax.lax.stop_gradient(warm_tape(p, degrees))


@pytest.mark.parametrize("function", [warm_tape, opaque_tape])
def test_a_kind_of_ones_own(function):
    tape = ja.Kind("tape", function, ("xy", "xy"), like="distance")
    network = site(starts=False)
    for name, degrees in zip("ABCA", (5, -5, 12, 20), strict=True):
        value = math.dist(PLACES[name][:2], PLACES["N"][:2]) * (1 + 1e-6 * degrees)
        network.observe(
            tape, name, "N", value=value, sigma=0.01, unknowns=["e"], constants=[degrees]
        )
    result = ja.adjust(network, linearizer=ja.Secant() if function is opaque_tape else None)
    assert result.points["N"][1:3] == pytest.approx(PLACES["N"][:2], abs=1e-7)
    assert result.unknowns["e"].value == pytest.approx(1e-6, rel=1e-4)
    assert result.to_dict()["observations"][0]["kind"] == "tape"


def sum_of_two(p):
    return p[0] + p[1]


def test_unknowns_that_cannot_be_told_apart_are_named():
    network = ja.Network()
    for value in (1.0, 1.1, 0.9):
        network.observe(ja.Kind("sum", sum_of_two, ()), value=value, sigma=0.1, unknowns=["a", "b"])
    with pytest.raises(ja.NotSolvedError, match="unknowns a, b"):
        ja.adjust(network)


def test_sigma_models_match_a_simulation_of_centring():
    network, random = site(), np.random.default_rng(0)
    a, b, c = (
        complex(*PLACES[name][:2]) + random.normal(0, 0.002, (200_000, 2)) @ [1, 1j]
        for name in "ABC"
    )
    for kind, points, values in [
        ("distance", "AB", np.abs(b - a)),
        ("direction", "AC", np.angle(c - a)),
        ("angle", "ABC", np.angle((c - a) / (b - a))),
    ]:
        network.observe(kind, *points, value=values.mean(), sigma=ja.Accuracy(0, centring=0.002))
        assert network.observations[-1].sigma == pytest.approx(values.std(), rel=0.01)
    network.observe("distance", "A", "B", value=1500, sigma=ja.Accuracy(0.002, ppm=2))
    assert network.observations[-1].sigma == pytest.approx(0.005)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("length", "A", "B"), {}, "unknown kind"),
        (("angle", "A", "B"), {}, "joins 3 points"),
        (("dh", "A", "B"), {"sigma": 0}, "dh A B: sigma must be positive"),
        (("dh", "A", "B"), {"value": math.nan}, "not a finite number"),
        (("azimuth", "A", "B"), {"value": 57.3}, "angles are in radians"),
        (("dh", "A", "B"), {"scale": "m"}, "takes no scale="),
        (("distance", "A", "B"), {"unknowns": ["m"]}, "takes no unknowns="),
        (
            ("direction", "A", "N"),
            {"sigma": ja.Accuracy(1e-5, centring=1e-3)},
            "length of the sight",
        ),
    ],
)
def test_mistakes_in_an_observation(arguments, options, message):
    with pytest.raises(ja.InputError, match=message):
        site(starts=False).observe(*arguments, **{"value": 1.0, "sigma": 1.0, **options})


@pytest.mark.parametrize("kind", ["z", ja.Kind("level", sum_of_two, ("z",))])
def test_a_height_that_no_equation_would_use_is_refused(kind):
    network = site()
    network.observe(kind, "N", value=36.5, sigma=0.01, from_dh=1.5)
    with pytest.raises(ja.InputError, match="of N: it takes no from_dh"):
        ja.adjust(network)


def test_other_mistakes():
    network = site()
    for _ in range(2):
        network.observe("dh", "A", "N", value=25, sigma=1e-3)
    for attempt, message in [
        (lambda: network.add_point("A", adj="z"), "already declared"),
        (lambda: network.add_point("Q", 1, fix="xy"), "y is fixed, but has no value"),
        (lambda: network.correlate(0, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: network.correlate(1, np.eye(2)), "only 2 observations"),
        (lambda: network.with_datum(["Q"]), "Q is not in the network"),
        (lambda: ja.Kind("dh", sum_of_two, ("z", "z")), "built-in"),
        (lambda: ja.adjust(replace(network, confidence=95)), "between 0 and 1"),
        (lambda: ja.adjust(replace(network, frame="en")), "must be a Frame"),
    ]:
        with pytest.raises(ja.InputError, match=message):
            attempt()
