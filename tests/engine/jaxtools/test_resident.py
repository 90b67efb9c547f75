"""The accelerator's plan, with the CPU as its device."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jadjust as ja
from jadjust.engine.batch import paths
from jadjust.engine.batch.routes import sizes
from jadjust.engine.jaxtools import compiling
from jadjust.engine.jaxtools.dispatch import through_stages
from jadjust.engine.jaxtools.stages import Stage
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.problem.plan import analyse
from jadjust.engine.status import DEFERRED
from tests.engine.accelerator import accelerator, lowered_for_cuda, transfers
from tests.engine.cases import SIGMA, net, reference
from tests.paths import ROOT

NET = net()
MEMBERS = 300


def spoiled():
    observed = NET.noisy(MEMBERS, outlier=8)
    observed[[5, 200], [3, 4]] = np.nan
    return observed


def test_the_watch_on_transfers_sees_every_way_to_the_host():
    values = jnp.arange(3.0)
    with transfers() as seen:
        np.asarray(values), np.isnan(values + 1), (values + 2).tolist(), bool(values.sum())
    assert [one.shape for one in seen] == [(3,), (3,), (3,), ()]


@pytest.mark.parametrize("name", ["ls", "huber", "snooping", "default"])
def test_a_batch_stays_on_the_device_and_agrees_with_the_cpus_plan(name):
    observed, robust = spoiled(), ja.estimator(name)
    expected = ja.solve_batch(NET.problem(), NET.start, observed=observed, robust=robust)
    with accelerator(), lowered_for_cuda() as programs, transfers() as seen:
        given = jnp.asarray(observed)
        fits = ja.solve_batch(NET.problem(), NET.start, observed=given, robust=robust)
        figures = fits.params, fits.residuals, fits.weight_factors, fits.variances(True)
    assert {"frozen_factors", "own_factors"} & set(programs)
    assert seen and all(one.dtype.kind in "ib" and one.ndim <= 1 for one in seen)
    assert all(isinstance(figure, jax.Array) for figure in figures)
    assert_array_equal(fits.status, 0)
    # Huber's loss is flat in places, and a run of low-rank updates ends with its chunk.
    close = {"huber": 1e-6, "default": 2e-4}.get(name, 1e-7)
    if name == "huber":
        tests = abs(np.nan_to_num([fits.residuals, expected.residuals])) / SIGMA
        losses = np.where(tests > 1.345, 1.345 * (tests - 1.345 / 2), tests**2 / 2).sum(2)
        assert_allclose(*losses, rtol=0, atol=close)
        return
    assert_allclose(fits.params, expected.params, rtol=0, atol=close * SIGMA)
    assert_allclose(fits.weight_factors, expected.weight_factors, rtol=0, atol=close)
    assert_allclose(figures[3], expected.variances(True), rtol=10 * close)


def test_own_sigmas_starts_and_known_points_in_several_calls():
    rng = np.random.default_rng(0)
    observed, sigma = spoiled(), SIGMA * rng.uniform(0.5, 2, (MEMBERS, 20))
    fixed = NET.fixed + rng.normal(0, 1e-3, (MEMBERS, 6))
    starts = np.tile(NET.start, (MEMBERS, 1))
    own = jax.device_put({"observed": observed, "sigma": sigma, "args": (fixed,)})
    with accelerator(memory=2**20), transfers() as seen:
        fits = ja.solve_batch(NET.problem(), jnp.asarray(starts), **own)
    assert all(one.dtype.kind in "ib" for one in seen)
    assert sum(one.shape == (128,) for one in seen) == 3
    for i in (0, 5, 128, 299):
        plain = reference(NET, observed[i], np.diag(sigma[i] ** 2), fixed[i])
        assert_allclose(fits.params[i], plain.params, rtol=0, atol=1e-9)


def test_a_member_that_falls_back_takes_a_small_call(monkeypatch):
    calls, frozen_factors = [], paths.frozen_factors

    def spy(job, algebra, shared, inputs, wanted, chunk):
        calls.append(len(wanted))
        return frozen_factors(job, algebra, shared, inputs, wanted, chunk)

    monkeypatch.setattr(paths, "frozen_factors", spy)
    with accelerator():
        ja.solve_batch(NET.problem(), NET.start, observed=spoiled())
    assert calls == [512, 8]


def test_sizes_follow_the_plan_and_the_memory():
    analysis = analyse(NET.problem(), ParameterLayout.of(NET.start))
    narrow = analysis.lanes
    with accelerator(memory=2**30):
        wide, small = analysis.lanes, sizes(analysis, analysis.lanes)
    with accelerator(memory=2**32):
        assert sizes(analysis, wide) == (4 * small[0], 4 * small[1])
    assert small[0] >= 64 * sizes(analysis, narrow)[0]
    assert len(wide.factor_schedule) < len(narrow.factor_schedule)


def test_one_adjustment_is_fully_optimized_and_its_programs_are_kept(tmp_path):
    ja.keep_compiled(tmp_path)
    network, found = ja.read("example:dam"), []
    with accelerator(), lowered_for_cuda() as programs:
        found.append(ja.adjust(network).to_dict())
        assert programs and not any(key.is_compact for key in compiling._held)
        assert "xla_backend_optimization_level" not in str([k.options for k in compiling._held])
    with accelerator(), lowered_for_cuda() as programs:
        found.append(ja.adjust(network).to_dict())
    assert not programs and found[0] == found[1]


def doubled(most, calls):
    """A stage that runs out of memory with more than `most` members."""

    def run(inputs, wanted, chunk):
        calls.append((len(wanted), chunk))
        if len(wanted) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating")
        status = jnp.where(wanted, 0, DEFERRED)
        return paths.Outcome(2 * inputs, *[status] * 5, None)

    return [lambda _: Stage(run, 2**12, 2**14, refills=True)]


def test_calls_are_halved_until_they_fit_and_hold_several_chunks():
    calls, values = [], np.arange(9000.0)
    with accelerator():
        found = through_stages(doubled(4096, calls), jnp.asarray(values), False)
    assert_array_equal(found.params, 2 * values)
    assert calls == [(16384, 2048), (8192, 1024), *[(4096, 512)] * 3]


@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_too_little_memory_is_an_error_with_a_remedy(plan):
    with ja.use_device(plan=plan), pytest.raises(ja.NotSolvedError, match="split the batch"):
        through_stages(doubled(0, []), np.arange(9.0), False)


ON_THREE_DEVICES = """
import json, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
import jadjust as ja
from jadjust.engine.batch import paths
from tests.engine.cases import net

NET, used, program, found = net(), set(), paths.frozen_factors, []
def watched(*given):
    outcome = program(*given)
    used.update(device.id for device in outcome.status.devices())
    return outcome
paths.frozen_factors = watched
def note(observed):
    used.clear()
    fits = ja.solve_batch(NET.problem(), NET.start, observed=observed)
    homes = [array.device.id for array in (fits.params, fits.status)]
    found.append([sorted(used), homes, float(np.sum(fits.chi_square))])

observed = NET.noisy(3000)
for plan in ("cpu", "accelerator"):
    with ja.use_device(plan=plan):
        note(observed)
        with jax.default_device(jax.devices()[1]):
            note(observed)
        note(jax.device_put(observed, jax.devices()[2]))
print(json.dumps(found))
"""


def test_the_default_device_and_that_of_the_arrays_are_followed():
    command = [sys.executable, "-c", ON_THREE_DEVICES]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    used, homes, sums = zip(*json.loads(run.stdout), strict=True)
    assert used == ([0, 1, 2], [1], [2]) * 2
    assert homes == ([0, 0], [1, 1], [2, 2]) * 2
    assert_allclose(sums, sums[0], rtol=1e-9)
