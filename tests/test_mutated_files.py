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
