import json

import numpy as np
import pytest

from jadjust import InputError
from jadjust.output import check_writable, write_json


def test_json_is_strict(tmp_path):
    rows = [{"a": np.nan}, {"a": np.arange(2)}]
    write_json(tmp_path / "a.json", {"n": np.inf, "rows": rows, "none": iter([]), "name": "Věž"})
    assert json.loads((tmp_path / "a.json").read_text(encoding="utf-8")) == {
        "n": None,
        "rows": [{"a": None}, {"a": [0, 1]}],
        "none": [],
        "name": "Věž",
    }


@pytest.mark.parametrize("odd", ["plain", "a}, {b", [{"c": 1}, {"c": 2}]])
def test_each_record_has_a_line(tmp_path, odd):
    rows = [{"k": k, "odd": odd if k == 300 else None} for k in range(600)]
    write_json(tmp_path / "a.json", {"rows": iter(rows)})
    lines = (tmp_path / "a.json").read_text().splitlines()
    assert [json.loads(line.rstrip(",")) for line in lines[2:-2]] == rows
    assert json.loads("".join(lines)) == {"rows": rows}


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def rows():
        yield {"a": 1}
        raise KeyboardInterrupt

    (tmp_path / "a.json").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_json(tmp_path / "a.json", {"rows": rows()})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.json", "old")]


def test_bad_paths_are_refused(tmp_path):
    source = tmp_path / "net.gkf"
    source.write_text("input")
    (tmp_path / "link").symlink_to(source)
    for path, message in [
        (tmp_path / "link", "an input file"),
        (tmp_path, "a folder"),
        (tmp_path / "no" / "a.json", "does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            check_writable(path, [source])
