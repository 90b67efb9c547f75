import json
import math

import pytest

import jadjust as ja
from jadjust.cli.example import STARTERS
from jadjust.cli.main import COMMANDS, main


@pytest.fixture(scope="module")
def tour(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples") / "new" / "tour"
    assert main(["example", "all", str(folder)]) == 0
    return folder


def result_of(tour, command, *files):
    assert main([command, *(str(tour / f) for f in files), "--json", str(tour / "out.json")]) == 0
    return json.loads((tour / "out.json").read_bytes())


def test_each_command_has_files_that_say_they_are_generated(tour):
    assert [*STARTERS, "example"] == COMMANDS
    for files, lines in STARTERS.values():
        for file in files:
            assert "not a real survey" in (tour / file).read_text()
            assert any(file in line.split() for line in lines)


def test_the_files_hold_what_is_said_of_them(tour, capsys):
    xml, csv = (ja.read(tour / name).observations for name in ("dam.gkf", "dam.csv"))
    assert [one.value for one in xml] == pytest.approx([one.value for one in csv], abs=1e-12)
    assert result_of(tour, "adjust", "dam.gkf")["suspects"] == []
    (suspect,) = result_of(tour, "adjust", "dam-blunder.gkf")["suspects"]
    assert (suspect["from"], suspect["to"]) == ("P4", "D5")
    assert result_of(tour, "design", "dam-plan.csv")["status"] == "analysed"
    dam = result_of(tour, "epochs", "dam-2023-05-02.gkf", "dam-2024-05-06.gkf")
    assert dam["moved"] == ["D3", "D4", "D5"]
    slope = result_of(tour, "epochs", "slope.csv", "tonight.csv")
    assert (slope["moved"], len(slope["epochs"])) == (["P2", "P5", "P7"], 61)
    creep = next(one for one in slope["velocities"] if one["id"] == "P5")
    assert math.dist([creep[key] for key in ("vx", "vy", "vz")], (-0.09, 0.01, -0.05)) < 0.01
    assert capsys.readouterr().err == ""


def test_nothing_is_overwritten(tmp_path, capsys):
    assert main(["example", "study", str(tmp_path)]) == 0
    assert main(["example", "compare", str(tmp_path)]) == 0
    assert "already there" in capsys.readouterr().out
    (tmp_path / "dam.csv").write_text("mine")
    assert main(["example", "adjust", str(tmp_path)]) == 2
    assert "dam.csv: it exists" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dam.csv", "dam.gkf"]
    assert (tmp_path / "dam.csv").read_text() == "mine"
    assert main(["example", "study", str(tmp_path / "dam.csv")]) == 2
