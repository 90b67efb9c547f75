import contextlib
import io
import json

import pytest

import jadjust as ja
from jadjust.cli.main import main
from tests.paths import SAMPLES
from tests.report.hostile import hostile_dam

COMMANDS = {
    "adjust": "dam.gkf --csv adjust.csv --csv-observations adjust-more.csv",
    "study": "dam.gkf --estimators ls,huber --outliers 0,1,2 --magnitudes 4,20 --trials 64 "
    "--minimal-biases --csv-observations study.csv",
    "epochs": "2021-05-01.gkf 2022-05-01.gkf 2023-05-01.gkf --csv epochs.csv "
    "--csv-points epochs-more.csv",
    "compare": "dam.gkf --methods autodiff --starts 2 --distances 1,10",
    "design": "dam.gkf --plan design.csv",
}


class Outputs:
    """Runs each command on the hostile dam when it is first needed."""

    def __init__(self, folder):
        self.folder = folder
        ja.write(hostile_dam(blunder=0.012), folder / "dam.gkf")
        for year in range(3):
            epoch = hostile_dam(year + 1, {"D4": (-0.005 * year, 0.0)})
            ja.write(epoch, folder / f"{2021 + year}-05-01.gkf")

    def path(self, command, suffix):
        if not (self.folder / f"{command}.json").exists():
            files = f"--json {command}.json --html {command}.html --plot {command}.svg"
            with contextlib.chdir(self.folder), contextlib.redirect_stdout(io.StringIO()):
                assert main(f"{command} {COMMANDS[command]} {files}".split()) == 0
        return self.folder / f"{command}{suffix}"

    def text(self, command, suffix):
        return self.path(command, suffix).read_text(encoding="utf-8-sig")

    def document(self, command):
        return json.loads(self.text(command, ".json"))


@pytest.fixture(scope="session")
def outputs(tmp_path_factory):
    return Outputs(tmp_path_factory.mktemp("reports"))


@pytest.fixture(params=COMMANDS)
def command(request):
    return request.param


@pytest.fixture
def polar():
    """The stored result of a network of three points."""
    return json.loads((SAMPLES / "adjustment-1.json").read_bytes())
