import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import jadjust as ja

seeds = st.integers(0, 10**6)


def padded(points, count=500):
    """Points with NaN are left out, so one program serves every size."""
    return np.pad(points, ((0, count - len(points)), (0, 0)), constant_values=np.nan)


def test_the_thirty_reference_circles(shared):
    for number in range(1, 31):
        stem = shared / "fits" / "circles" / f"cir2d{number}"
        points, certified = np.loadtxt(f"{stem}.ds", skiprows=1), np.loadtxt(f"{stem}.fit")
        axes = abs(certified[3:6]) < 0.5
        fit = ja.solve(*ja.models.circle(padded(points[:, axes])))
        found = [*fit.params["centre"], 2 * fit.params["radius"]]
        assert_allclose(found, [*certified[:3][axes], certified[6]], rtol=0, atol=1e-8)
        assert fit.dof == len(points) - 3


@given(seeds)
def test_the_secant_fits_a_small_circle_at_large_coordinates(seed):
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, rng.uniform(2, 6), 12)
    local = 3 * np.stack([np.cos(angles), np.sin(angles)], axis=1) + rng.normal(0, 0.002, (12, 2))
    fit = ja.solve(*ja.models.circle(local + 5e6, 0.002), linearizer=ja.Secant())
    exact = ja.solve(*ja.models.circle(padded(local), 0.002))
    assert_allclose(fit.params["centre"] - 5e6, exact.params["centre"], rtol=0, atol=1e-7)
    assert_allclose(fit.params["radius"], exact.params["radius"], rtol=0, atol=1e-7)


def test_the_line_through_pearsons_points(shared):
    table = np.loadtxt(shared / "fits" / "pearson_york.csv", delimiter=",", skiprows=1)
    for origin in (0.0, [5e3, 7e3]):
        fit = ja.solve(*ja.models.line(table[:, :2] + origin, table[:, 2:] ** -0.5, origin=origin))
        found = [fit.params["intercept"], fit.params["slope"], fit.chi_square]
        assert_allclose(found, [5.47991022403, -0.48053340745, 11.8663531941], rtol=0, atol=1e-8)


@given(seeds)
def test_a_plane_is_that_of_least_spread_in_sigmas(seed):
    rng = np.random.default_rng(seed)
    sigma = np.array([0.01, 0.02, 0.05])
    flat = rng.uniform(-10, 10, (15, 3)) * [1, 1, 0]
    points = Rotation.random(random_state=seed).apply(flat) + 100 + sigma * rng.normal(size=(15, 3))
    fit = ja.solve(*ja.models.plane(points, sigma))
    _, spread, directions = np.linalg.svd((points - points.mean(0)) / sigma)
    normal = directions[-1] / sigma
    normal *= np.sign(normal @ fit.params["normal"]) / np.linalg.norm(normal)
    assert_allclose(fit.params["normal"], normal, atol=1e-9)
    assert_allclose(fit.params["distance"], normal @ points.mean(0), atol=1e-7)
    assert_allclose([fit.chi_square, fit.dof], [spread[-1] ** 2, 12])


def test_a_sphere_from_a_cap_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    rays = rng.normal(size=(2, 30, 3)) + [0, 0, 3]
    many = 50 + 0.07 * rays / np.linalg.norm(rays, axis=2, keepdims=True)
    many += rng.normal(0, 5e-4, many.shape)
    fits = jax.jit(jax.vmap(lambda points: ja.solve(*ja.models.sphere(points, 5e-4))))(many)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    for points, fit in zip(many - 50, fits, strict=True):

        def misses(x, points=points):
            return np.linalg.norm(points - x[:3], axis=1) - x[3]

        expected = least_squares(misses, [0, 0, 0, 0.07], **tight).x
        assert_allclose([*(fit.params["centre"] - 50), fit.params["radius"]], expected, atol=1e-8)


@pytest.mark.parametrize("size", [2, 3])
@given(seed=seeds, angle=st.sampled_from([0.0, 1e-6, 0.7, -2.5, 3.14]))
def test_a_similarity_at_any_rotation(size, seed, angle):
    rng = np.random.default_rng(seed)
    axis = rng.normal(size=3) if size == 3 else np.array([0.0, 0.0, 1.0])
    matrix = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()[:size, :size]
    source = rng.uniform(-100, 100, (7, size)) + 1000
    target = 5e6 + 1.2 * (source - 1000) @ matrix.T
    source[3, 0] = target[4, 1] = np.nan
    problem, start = ja.models.similarity(source, target, 0.01, origin=1000)
    assert_allclose(ja.models.transform(start, source[:3], 1000), target[:3], rtol=0, atol=1e-7)
    fit = ja.solve(problem, jax.tree.map(lambda leaf: leaf + 0.01, start))
    rotation = angle if size == 2 else angle * axis / np.linalg.norm(axis)
    assert_allclose(fit.params["rotation"], rotation, atol=1e-9)
    assert_allclose(fit.params["scale"], 1.2, rtol=1e-9)
    assert_allclose(fit.params["translation"], 5e6, rtol=0, atol=1e-7)
    assert fit.dof == {2: 6, 3: 8}[size]
    with pytest.raises(ja.InputError, match=f"is in {size}D"):
        ja.models.transform(start, np.zeros((4, 5 - size)))


def test_with_errors_in_both_sets_the_inverse_similarity_is_the_same():
    rng = np.random.default_rng(0)
    source = rng.uniform(-10, 10, (8, 3))
    target = 2 * Rotation.from_rotvec([1, -2, 0.5]).apply(source) + rng.normal(0, 0.3, (8, 3))
    ours, theirs = rng.uniform(0.1, 0.3, (2, 8, 3))
    there = ja.solve(*ja.models.similarity(source, target, theirs, source_sigma=ours))
    back = ja.solve(*ja.models.similarity(target, source, ours, source_sigma=theirs))
    assert_allclose(there.params["scale"] * back.params["scale"], 1, rtol=1e-9)
    assert_allclose(there.params["rotation"], -back.params["rotation"], atol=1e-9)
    assert_allclose(there.residuals, np.roll(back.residuals, 3, axis=1), atol=1e-8)
    assert there.dof == 17


ROW = np.outer(np.arange(5.0), [1, 2, 3])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: m.circle(ROW[:, :2]), "lie on a line"),
        (lambda m: m.circle(np.ones((4, 2))), "too much alike"),
        (lambda m: m.circle(ROW), "2 coordinates"),
        (lambda m: m.sphere(ROW[:3]), "at least 4 complete points"),
        (lambda m: m.plane(ROW), "lie on a line"),
        (lambda m: m.line([[1, 0], [1, 1], [1, 2]]), "use models.plane"),
        (lambda m: m.line([[1, 0], [1, np.inf]]), "point 1 is infinite"),
        (lambda m: m.line(ROW[:, :2], origin=[1, 2, 3]), "origin"),
        (lambda m: m.similarity(ROW, ROW), "lie on a line"),
        (lambda m: m.similarity(ROW, ROW[1:]), "target has"),
        (lambda m: m.similarity(ROW[:, :2], np.ones((5, 2))), "coincide"),
    ],
)
def test_points_that_determine_nothing_are_refused(build, message):
    with pytest.raises(ja.InputError, match=message):
        build(ja.models)
