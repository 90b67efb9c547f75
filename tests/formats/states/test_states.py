import os
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.formats.states.archive import write_archive
from tests.paths import SAMPLES

SEQUENTIAL, EPOCHS = SAMPLES / "sequential-v1.state", SAMPLES / "epochs-v1.state"
EPOCHS_2 = SAMPLES / "epochs-v2.state"


def loop(params):
    two, three, four = params["heights"]
    return (
        np.eye(4)[0] * two
        + np.eye(4)[1] * four
        + np.eye(4)[2] * (three - two)
        + np.eye(4)[3] * (four - three)
    )


def test_version_1_of_the_sequential_state_opens_and_goes_on():
    """It holds the levelling loop of Nguyen and Nguyen, and one rejected repeat."""
    state = ja.load_state(SEQUENTIAL)
    assert_allclose(state.params["heights"], [4.995, 7.070, 5.015], atol=1e-9)
    assert_allclose(state.factor, [[1 / 2, 1 / 2, 1 / 3], [0, 2 / 3, 2 / 3], [0, 0, 3 / 4]])
    assert state.rejections[0][:3] == (1, 0, 50.0) and state.linearizer == ja.Secant(central=True)
    state = state.update(ja.Problem(loop, [5.0, 5.01, 2.08, -2.05]))
    assert state.dof == 5 and state.chi_square == pytest.approx(2e-4)


def test_version_1_of_the_epochs_state_opens():
    """It holds two levellings, between which M sank by 10 mm."""
    result = ja.load_state(EPOCHS)
    assert result.latest["M"].dz == pytest.approx(-0.01) and result.epochs[1].moved == ["M"]
    assert result.latest["M"].statistic == pytest.approx(75)


def test_version_1_of_the_epochs_state_keeps_every_array_when_it_is_saved(tmp_path):
    ja.save_state(tmp_path / "copy", ja.load_state(EPOCHS))
    with zipfile.ZipFile(EPOCHS) as old, zipfile.ZipFile(tmp_path / "copy") as new:
        assert all(old.read(n) == new.read(n) for n in old.namelist() if n != "header.json")
    assert ja.load_state(tmp_path / "copy").to_dict() == ja.load_state(EPOCHS).to_dict()


def test_version_2_of_the_epochs_state_opens():
    """The same levellings, with limits, a pair, and the observations of both."""
    result = ja.load_state(EPOCHS_2)
    assert (result.verdict, result.gauges["M"].level) == ("moved", "alarm")
    assert result.gauges["M:N"].value == pytest.approx(0.01) and len(result.held) == 2


@pytest.mark.parametrize("sample", [SEQUENTIAL, EPOCHS_2])
def test_saving_what_was_loaded_loses_nothing(sample, tmp_path):
    ja.save_state(tmp_path / "copy", ja.load_state(sample))
    with zipfile.ZipFile(sample) as old, zipfile.ZipFile(tmp_path / "copy") as new:
        assert {n: old.read(n) for n in old.namelist()} == {n: new.read(n) for n in new.namelist()}


@settings(max_examples=150)
@given(st.sampled_from([SEQUENTIAL, EPOCHS, EPOCHS_2]), st.integers(0, 10**6), st.integers(0, 255))
def test_damage_is_refused_by_name_or_does_no_harm(tmp_path, sample, place, bits):
    data, path = bytearray(sample.read_bytes()), tmp_path / "hurt.state"
    data[place % len(data)] ^= bits
    path.write_bytes(data if bits else data[: place % len(data)])
    try:
        state = ja.load_state(path)
    except ja.InputError as error:
        assert "hurt.state" in str(error)
    else:
        ja.save_state(tmp_path / "a", state)
        ja.save_state(tmp_path / "b", ja.load_state(sample))
        assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_other_files_are_refused(tmp_path):
    write_archive(tmp_path / "new", {"format": "jadjust-epochs-state", "version": 3}, {})
    np.savez(tmp_path / "objects.npz", params=np.array([{}]))
    for name, message in [
        ("new", "newer jadjust"),
        ("objects.npz", "damaged"),
        ("none", "cannot read"),
    ]:
        with pytest.raises(ja.InputError, match=f"{name}: .*{message}"):
            ja.load_state(tmp_path / name)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_while_writing_leaves_the_old_state(tmp_path):
    path = tmp_path / "state"
    path.write_bytes(EPOCHS.read_bytes())
    script = """
import os, signal, sys, numpy
from jadjust.formats.states.archive import write_archive
class Fatal:
    def __array__(self, **_): os.kill(os.getpid(), signal.SIGKILL)
write_archive(sys.argv[1], {}, {"first": numpy.zeros(100_000), "second": Fatal()})
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert len(ja.load_state(path).epochs) == 2
