"""The same seed must give the same study, however it is run."""

import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jadjust as ja
from tests.paths import ROOT
from tests.studies.levelling import USUAL, assert_same, ring, study

SAMPLE = ROOT / "tests" / "samples" / "study-checkpoint-1.npz"

# A whole study on two devices, then one that is killed inside its third chunk.
ELSEWHERE = """
import json, os, signal, sys
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jadjust as ja
from jadjust.engine.batch import paths
from tests.studies.levelling import study

used, program = set(), paths.frozen_factors
def watched(*given):
    outcome = program(*given)
    if not isinstance(outcome.status, jax.core.Tracer):
        used.update(outcome.status.devices())
    return outcome
paths.frozen_factors = watched
print(json.dumps([study(chunk=3000).to_dict(), len(used)]), flush=True)

def die(done):
    if done > 7000:
        os.kill(os.getpid(), signal.SIGKILL)
study(trials=9000, chunk=3000, checkpoint=ja.Checkpoint(sys.argv[1]), progress=die)
"""


@pytest.fixture(scope="module")
def expected():
    return study().to_dict()


def test_another_chunk_size(expected):
    assert_same(study(chunk=449).to_dict(), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_two_devices_and_resuming_after_a_kill(expected, tmp_path):
    path = tmp_path / "study.npz"
    command = [sys.executable, "-c", ELSEWHERE, str(path)]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == -signal.SIGKILL, run.stderr
    sharded, devices = json.loads(run.stdout)
    assert devices == 2
    assert_same(sharded, expected)

    told = []
    resumed = study(trials=9000, checkpoint=ja.Checkpoint(path), progress=told.append)
    assert told[0] in (3000, 6000)
    assert_same(resumed.to_dict(), study(trials=9000).to_dict())


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_dask_cluster_that_loses_a_worker(monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    options = {"estimators": ["ls"], "trials": 20_000}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):

        def cancel(done):
            if done:
                client.cancel([distributed.Future(key, client) for key in list(client.futures)])

        # This is what Dask does to a client's futures when the scheduler is lost.
        with pytest.raises(ja.NotSolvedError, match="scheduler was lost"):
            study(**options, client=client, progress=cancel)
        workers = list(client.run(os.getpid).values())

        def kill_one(done):
            if done >= 5000 and len(workers) == 2:
                os.kill(workers.pop(), signal.SIGKILL)

        found = study(**options, client=cluster.scheduler_address, progress=kill_one)
    assert len(workers) == 1
    assert_same(found.to_dict(), study(**options).to_dict())


@pytest.mark.parametrize("version", [1, 2])
def test_every_checkpoint_format_still_resumes(version, expected, tmp_path):
    told, path = [], shutil.copy(SAMPLE.with_name(f"study-checkpoint-{version}.npz"), tmp_path)
    assert_same(study(checkpoint=ja.Checkpoint(path), progress=told.append).to_dict(), expected)
    assert told[0] == 500


def test_settings_that_a_checkpoint_lacks_count_as_their_defaults(expected, tmp_path):
    """As if these settings and a probe had been added since the file was written."""
    path = tmp_path / "older.npz"
    with zipfile.ZipFile(SAMPLE) as sample, zipfile.ZipFile(path, "w") as older:
        header = json.loads(sample.read("header.json"))
        identity = header["identity"]
        identity["estimators"][1] = "snooping"
        del identity["settings"]["power"], identity["probes"]["damping functions"]
        for name in sample.namelist():
            older.writestr(name, json.dumps(header) if name == "header.json" else sample.read(name))
    with pytest.raises(ja.InputError, match="power was 0.8, and is 0.9; in snooping, margin was 0"):
        study(checkpoint=ja.Checkpoint(path), power=0.9, estimators=["ls", "snooping:margin=1"])
    told = []
    assert_same(study(checkpoint=ja.Checkpoint(path), progress=told.append).to_dict(), expected)
    assert told[0] == 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 8}, "seed was 7, and is 8"),
        ({"trials": 4000}, "trials was 3000"),
        ({"noise": "laplace"}, "noise was normal"),
        ({"estimators": ["ls", "snooping:k0=3"]}, "in snooping, k0 was 3.29"),
        ({"estimators": ["snooping", "ls"]}, "estimator 1 was ls, and is snooping"),
        ({"estimators": ["ls", "snooping:screen=9"]}, "screen was None, and is 9"),
        ({"estimators": ["ls"]}, "2 estimators, not 1"),
    ],
)
def test_a_checkpoint_of_other_settings_is_refused(options, message, tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    with pytest.raises(ja.InputError, match=message):
        study(checkpoint=ja.Checkpoint(path), **options)
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_a_checkpoint_of_another_problem_or_a_damaged_one_is_refused(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    with pytest.raises(ja.InputError, match="network or problem changed"):
        ja.study(ring().replace(sigma=0.002), np.zeros(4), **USUAL, checkpoint=ja.Checkpoint(path))
    path.write_bytes(SAMPLE.read_bytes()[:-100])
    with pytest.raises(ja.InputError, match="damaged.*delete this one"):
        study(checkpoint=ja.Checkpoint(path))


def test_minimal_biases_of_a_first_checkpoint_are_completed(tmp_path):
    plan = {"estimators": "ls", "outliers": 0, "trials": 700, "minimal_biases": True}
    expected = study(**plan, checkpoint=ja.Checkpoint(tmp_path / "new.npz")).to_dict()
    with (
        zipfile.ZipFile(tmp_path / "new.npz") as new,
        zipfile.ZipFile(tmp_path / "old.npz", "w") as old,
    ):
        old.writestr(
            "header.json", json.dumps(json.loads(new.read("header.json")) | {"version": 1})
        )
        for name in {*zipfile.ZipFile(SAMPLE).namelist(), "shifts.npy"} - {"header.json"}:
            old.writestr(name, new.read(name))
    assert_same(study(**plan, checkpoint=ja.Checkpoint(tmp_path / "old.npz")).to_dict(), expected)
    assert expected["observations"][0]["mib_snooping"] and expected["critical_values"][0]["tau"]
