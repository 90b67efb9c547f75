import csv
import json
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

import jadjust as ja
from jadjust.cli.adjust_each import result_names
from jadjust.cli.main import main

LEVELS = "id,z,fix\nA,100,{fix}\n\nkind,from,to,value,stdev\ndh,A,B,{0},1\ndh,A,B,{1},1\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {
        "may/line.csv": LEVELS.format(1.001, 1.003, fix="z"),
        "june/line.csv": LEVELS.format(2.0, 2.1, fix="z"),
        "loose.csv": LEVELS.format(1, 1, fix="no"),
        "typo.csv": LEVELS.format("one", 1, fix="z"),
    }
    for name, text in texts.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


def loaded(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def test_each_file_gets_its_own_result_and_a_row(capsys):
    words = "adjust --each may/line.csv june/line.csv ./may/line.csv --json out/all --csv t.csv"
    assert main(words.split()) == 0
    for month, height in ("may", 101.002), ("june", 102.05):
        found = loaded(f"out/all/{month}-line.json")
        assert found["points"][1]["z"] == pytest.approx(height)
        assert found == ja.adjust(ja.read(f"{month}/line.csv")).to_dict()
    may, june = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert (may["global_test"], june["global_test"]) == ("passed", "failed")
    assert float(may["variance_factor"]) == pytest.approx(2)
    printed = capsys.readouterr()
    assert "2 files: 2 converged." in printed.out and "FAILED in 1 file" in printed.out
    assert "named more than once" in printed.err


@pytest.mark.parametrize(
    ("bad", "status", "message"),
    [
        ("typo.csv", 2, 'typo.csv, line 5: "one" is not a number'),
        ("absent.csv", 2, "absent.csv: cannot read it"),
        ("loose.csv", 3, "loose.csv: the network lacks a datum"),
    ],
)
def test_a_bad_file_is_reported_and_the_others_go_on(bad, status, message, capsys):
    stale = Path(bad).with_suffix(".json")
    stale.write_text('{"status": "converged"}')
    assert main(["adjust", "--each", bad, "may/line.csv", "--json", ".", "--full"]) == status
    assert loaded("line.json")["status"] == "converged"
    assert loaded(stale)["format"] == "jadjust-failure" and message in loaded(stale)["error"]
    printed = capsys.readouterr()
    assert message in printed.err and "101.00200" in printed.out and bad in printed.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--each loose.csv --html r.html", "--html is for one network"),
        ("--each loose.csv --json out.json", "names a folder"),
        ("--each loose.csv typo.csv --csv typo.csv", "an input file"),
        ("--each loose.json --json .", "an input file"),
        ("--each typo.csv --json . --csv typo.json", "two outputs"),
        ("--each may/line.csv --robust qdg", "qdf"),
    ],
)
def test_wrong_options_are_refused(words, message, capsys):
    Path("loose.json").write_text("an input")
    assert main(["adjust", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert Path("loose.json").read_text() == "an input"


def test_results_are_named_by_what_tells_their_inputs_apart():
    paths = ["a/x.gkf", "a/dam.gkf", "a/dam.csv", "a/1/n.csv", "a/2/n.csv", "example:grid"]
    assert result_names(paths) == ["x", "dam.gkf", "dam.csv", "1-n", "2-n", "example-grid"]


PARTS = st.lists(
    st.sampled_from(["a", "A", "a-a", "a-2", "a.csv", "a.gkf"]), min_size=1, max_size=3
)


@settings(max_examples=200)
@given(st.lists(PARTS.map("/".join), unique=True))
def test_no_two_results_share_a_name(paths):
    assert len({name.casefold() for name in result_names(paths)}) == len(paths)
