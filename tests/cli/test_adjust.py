import json
import math
from dataclasses import replace

import pytest

import jadjust as ja
from jadjust.cli.main import main
from jadjust.engine.batch import jobs
from tests.paths import SAMPLES

NETWORK = SAMPLES / "polar-point.gkf"


def same(found, stored):
    """A later version may add keys, but not change these."""
    if isinstance(stored, dict):
        return all(same(found[key], value) for key, value in stored.items() if key != "source")
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(same, found, stored))
    return found == (pytest.approx(stored, 1e-5, 1e-9) if isinstance(stored, float) else stored)


@pytest.mark.parametrize("linearizer", ["autodiff", "secant"])
def test_the_json_file_keeps_to_version_1(tmp_path, capsys, linearizer):
    output = tmp_path / "out.json"
    assert main(["adjust", str(NETWORK), "--json", str(output), "--linearizer", linearizer]) == 0
    found = json.loads(output.read_text(encoding="utf-8"))
    stored = json.loads((SAMPLES / "adjustment-1.json").read_text(encoding="utf-8"))
    del stored["iterations"]
    assert same(found, stored)
    point = found["points"][-1]
    assert math.dist((point["x"], point["y"]), (300, 400)) < 0.01
    if linearizer == "autodiff":
        assert found == ja.adjust(ja.read(NETWORK)).to_dict()
    assert "left out" in capsys.readouterr().err


def test_the_summary_speaks_the_users_units(capsys):
    assert main(["adjust", str(NETWORK), "--full"]) == 0
    text = capsys.readouterr().out
    for expected in (
        "Converged",
        "Global test at 95%",
        "59.03340",
        "10.00 cc",
        "3.00 mm",
        "tape 7",
    ):
        assert expected in text
    assert "distance from B to lost (line 16): point lost is not declared" in text


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["absent.gkf"], 2, "absent.gkf: cannot read it"),
        ([NETWORK, "--json", NETWORK], 2, "an input file"),
        ([NETWORK, "--robust", "qdg"], 2, "qdf"),
        ([NETWORK, "--alpha", "5"], 2, "between 0 and 1"),
        ([NETWORK, "--datum", "A,Q"], 2, "Q is not in the network"),
        ([NETWORK, "--encoding", "klingon"], 2, "unknown encoding"),
        ([NETWORK, "--datum", "A"], 3, "can rotate"),
    ],
)
def test_failures_have_a_status_and_a_message(capsys, arguments, status, message):
    assert main(["adjust", *map(str, arguments)]) == status
    printed = capsys.readouterr()
    assert (printed.out, message in printed.err) == ("", True)


def test_no_convergence_is_said_loudly(tmp_path, capsys, monkeypatch):
    usual, one_step = jobs.Job, ja.Stop(max_iterations=1)
    monkeypatch.setattr(jobs, "Job", lambda *given: replace(usual(*given), stop=one_step))
    assert main(["adjust", str(NETWORK), "--json", str(tmp_path / "out.json")]) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert json.loads((tmp_path / "out.json").read_text())["status"] == "max-iterations"
    with pytest.warns(ja.NotConvergedWarning):
        ja.adjust(ja.read(NETWORK))
