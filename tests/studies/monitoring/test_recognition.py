"""Epochs that come again, in parts, or at once with others."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadjust as ja
from jadjust.studies.monitoring.adjustment import recognition
from tests.studies.monitoring.plain import analysed, campaign, sights_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*files, **options):
    """Each is the rows of a levelling log. The state is that of the runs before."""
    for number, rows in enumerate(files):
        head = [
            "id,z,fix",
            "B,100,z",
            "epoch," * (rows[0][:1] == "E") + "time,kind,from,to,value,stdev",
        ]
        Path(f"{number}.csv").write_text("\n".join([*head, *rows, ""]))
    previous = ja.load_state("s") if Path("s").exists() else None
    read = ja.read_epochs([f"{number}.csv" for number in range(len(files))], **options)
    ja.save_state("s", result := ja.epochs(read, previous=previous))
    return result


def loop(stamp, sunk=0.0):
    sights = (
        ("B,M", 1 - sunk),
        ("M,N", 1.0003 + sunk),
        ("N,B", -2 - sunk / 99),
        ("B,N", 2.0001 + sunk / 77),
    )
    return [f"{stamp},dh,{ends},{value},1" for ends, value in sights]


def test_an_epoch_that_is_sent_again_is_known_by_its_label():
    run(loop("E1,2024-05-01 08:00:00") + loop("E2,2024-05-02 08:00:00", 0.01))
    result = run(loop("E2,2024-05-02 08:00:12", 0.01)[1:])
    assert [(e.name, e.observations) for e in result.epochs] == [("E1", 4), ("E2", 3)]
    # A logger that counts from 1 again must not overwrite the past.
    assert len(run(loop("E2,2024-06-02 08:00:00", 0.02)).epochs) == 3


def test_the_two_hours_of_a_night_stay_apart_from_run_to_run():
    for number, hour in enumerate([1, 2, 2, 2, 3]):
        sunk = [0, 1, 2, 2, 3][number] / 1000
        result = run(loop(f"2024-10-27 0{hour}:00", sunk), timezone="Europe/Prague")
    assert [e.time[11:13] for e in result.epochs] == ["23", "00", "01", "02"]
    Path("s").unlink()
    run(loop("2024-10-27 01:00") + loop("2024-10-27 02:00", 0.001))
    with pytest.raises(ja.InputError, match="daylight saving"):
        run(loop("2024-10-27 02:00", 0.002))


def of_stations(made, epochs, stations):
    part = made._replace(observed=made.observed.copy())
    sights_of(part)[:, np.setdiff1d(range(3), stations)] = np.nan
    return part._replace(observed=part.observed[epochs], times=made.times[epochs])


@pytest.mark.parametrize("nights", [[slice(0, 8)], [slice(0, 7), slice(7, 8)]])
def test_the_files_of_several_stations_join(nights):
    made, result = campaign(), None
    for night in nights:
        for stations in [0], [1, 2], [0]:
            part = of_stations(made, night, stations)
            ja.save_state("s", ja.epochs(part.networks(), times=part.times, previous=result))
            result = ja.load_state("s")
    whole = analysed(made)
    assert_allclose(result.coordinates, whole.coordinates, atol=1e-7)
    assert_allclose(result.statistics, whole.statistics, rtol=1e-3)
    assert analysed(made, previous=result).added == []


def test_stations_that_begin_minutes_apart_join_within_the_gap():
    rows = loop("2024-05-01 08:00")
    parts = rows[::3], [row.replace("08:00", "08:03") for row in rows[1:3]]
    assert [epoch.observations for epoch in run(*parts, gap=10).epochs] == [4]


def test_a_station_that_comes_too_late_replaces_no_other(monkeypatch):
    monkeypatch.setattr(recognition, "_HELD_EPOCHS", 1)
    made = campaign()
    first = analysed(of_stations(made, slice(0, 8), [0, 1]))
    with pytest.raises(ja.InputError, match="give the files of all its stations in one run"):
        analysed(of_stations(made, slice(3, 4), [2]), previous=first)


def test_references_that_come_later_match_the_stored_pattern():
    networks = campaign().networks()
    for network in networks[:4]:
        del network.points["R5"]
        network.observations = [one for one in network.observations if "R5" not in one.points]
    for reference in "R*", None:
        first = ja.epochs(networks[:4], reference=reference, alpha=1e-4)
        assert "R5" in ja.epochs(networks[4:], previous=first).epochs[-1].datum


def test_the_lock_loses_no_update_and_ends_with_its_process():
    script = """
import os, sys, time, pathlib
from jadjust.formats.states.lock import lock_state
for _ in range(20):
    with lock_state("count"):
        seen = pathlib.Path("count").read_text()
        time.sleep(0.002)
        pathlib.Path("count").write_text(seen + "x")
with lock_state("count"):
    os._exit(0)
"""
    Path("count").write_text("")
    runs = [subprocess.Popen([sys.executable, "-c", script]) for _ in range(4)]
    assert [one.wait() for one in runs] == [0] * 4 and len(Path("count").read_text()) == 80
    with ja.lock_state("count"):
        pass
    assert [path.name for path in Path().iterdir()] == ["count"]
