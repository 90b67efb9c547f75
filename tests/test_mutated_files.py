"""A damaged file gives a result or a clear error: no traceback, and no hang.

JADJUST_MUTATIONS=20 tries twenty times as many.
"""

import json
import os
import signal
from collections import Counter
from random import Random

import pytest

import jadjust as ja
from jadjust.cli.main import main
from jadjust.formats.reading import read_epochs
from jadjust.formats.starters import FILES
from tests.formats.starnet.projects import project_text
from tests.formats.surveys import TEXTS, level_text, survey
from tests.mutation import absurd_number, damaged_archive, damaged_text
from tests.paths import SAMPLES

TIMES = int(os.environ.get("JADJUST_MUTATIONS", 1))
CPU_SECONDS = 120


class Hang(BaseException):
    pass


@pytest.fixture
def survives(tmp_path):
    """Gives `use` each damaged copy, and counts those that it accepts and refuses."""

    def hang(*_):
        raise Hang

    def run(name, data, damage, count, use):
        outcomes, faults = Counter(), []
        for seed in range(count * TIMES):
            path = tmp_path / f"{seed}-{name}"
            path.write_bytes(damage(data, Random(f"{name} {seed}")))
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            try:
                outcomes["refused" if use(path) is False else "accepted"] += 1
            except (ja.InputError, ja.NotSolvedError) as error:
                outcomes["refused"] += 1
                if path.name not in str(error):
                    faults.append(f"{path}: the message names no file: {error}")
            except (Exception, Hang) as error:
                where = pytest.ExceptionInfo.from_current().traceback[-1]
                faults.append(f"{path}: {error!r} at {where.path.name}:{where.lineno + 1}")
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
        assert not faults, "\n".join(faults)
        print(name, dict(outcomes))
        assert outcomes["accepted"] and outcomes["refused"]

    if not hasattr(signal, "setitimer"):
        pytest.skip("this system has no timer to notice a hang with")
    previous = signal.signal(signal.SIGPROF, hang)
    yield run
    signal.signal(signal.SIGPROF, previous)


def not_a_number(text):
    raise AssertionError(f"{text} is not strict JSON")


@pytest.mark.parametrize("name", ["polar-point.gkf", "network-v1.csv"])
def test_reading_a_damaged_network(survives, name):
    survives(name, (SAMPLES / name).read_bytes(), damaged_text, 300, ja.read)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("polar-point.gkf", damaged_text),
        ("polar-point.gkf", absurd_number),
        ("network-v1.csv", damaged_text),
    ],
)
def test_adjusting_and_reporting_a_damaged_network(survives, name, damage, capsys):
    def adjust(path):
        output = path.with_suffix(".json")
        status = main(["adjust", str(path), "--json", str(output), "--html", f"{path}.html"])
        last = capsys.readouterr().err.rpartition("jadjust: ")[2]
        assert status == 0 or (status in (2, 3) and path.name in last), last
        if output.exists():
            json.loads(output.read_bytes(), parse_constant=not_a_number)
        return status == 0

    survives(
        name, (SAMPLES / name).read_bytes(), damage, 6 if damage is absurd_number else 14, adjust
    )


_ROWS = survey(rounds=1)[1]
_SETTINGS = {"adjustment": "3D", "instruments": {"default": {"distance_m": 0.002}}}
_LEVELLED = [("A", 0.0), ("1", 0.3), ("B", 0.5)], [("B", 0.5), ("1", 0.1), ("A", 0.0)]
FIELD_FILES = {name: text(_ROWS) for name, text in TEXTS.items()} | {
    "level.gsi": level_text(*_LEVELLED),
    "level.csv": "Point,BS,IS,FS,Dist\nA,1.5,,,20\nT,1.2,,0.5,40\nX,,1.0,,20\nA,,,2.2,20\n",
    "angles.csv": "At,From,To,Angle,HD,s_hd\nA,C,B,60-0-0,10,2+2ppm\nB,A,C,60-0-0,10,2\n"
    "C,B,A,60-0-0,10,2\nFrom,To,dH,Length\nA,B,1.5,100\n",
    "traverse.dat": ".2D\n.ORDER NE\nC 1 0 0 ! !\nE 1 5 0.01\nB 1-2 N10-0-0E !\nTB 3\n"
    "T 1 60-0-0 10\nT 2 60-0-0 10 3 0.01\nT 3 60-0-0 10\nTE 1\nSS 1-2-4 9-0-0 5\nL 1-2 1 10\n",
    "job.snproj": project_text(_SETTINGS),
}


@pytest.mark.parametrize("name", FIELD_FILES)
def test_reading_a_damaged_field_file(survives, name, tmp_path):
    (tmp_path / "data.dat").write_text(FIELD_FILES["job.dat"])
    more = [tmp_path / "data.dat"] * name.endswith("snproj")

    def read(path):
        try:
            network = ja.read([path, *more])
        except ja.InputError as error:
            # A damaged project may make the sound data file wrong.
            raise ja.InputError(f"{path.name * bool(more)}{error}") from None
        json.dumps(network.field_checks, allow_nan=False)

    survives(name, FIELD_FILES[name].encode(), damaged_text, 150, read)


def test_reading_damaged_control_and_accuracy(survives, tmp_path):
    (job := tmp_path / "job.gsi").write_text(FIELD_FILES["job.gsi"])
    points, accuracy = (
        b"A,1000,2000,100,pin\nB,1000,2090,101,nail\n",
        b"direction=2\ndistance=1+2ppm\n",
    )
    survives("pnezd.txt", points, damaged_text, 60, lambda path: ja.read(job, points=path))
    survives("ts.txt", accuracy, damaged_text, 60, lambda path: ja.read(job, instrument=path))


def test_reading_damaged_epochs(survives):
    lines = FILES["slope.csv"].text().splitlines(keepends=True)
    survives("slope.csv", "".join(lines[:30] + lines[-6:]).encode(), damaged_text, 150, read_epochs)


@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.glob("*.state")))
def test_a_damaged_state(survives, name):
    def use(path):
        state = ja.load_state(path)
        str(state)
        return state.to_dict() if isinstance(state, ja.Monitoring) else state.covariance()

    survives(name, (SAMPLES / name).read_bytes(), damaged_archive, 60, use)
