"""What every command does alike: help, checks before the work, and Ctrl-C."""

import contextlib
import re
import shlex
import signal
import subprocess
import sys
import time
from importlib import import_module

import pytest

from jadjust.cli import example
from jadjust.cli.main import COMMANDS, build_parser, main
from jadjust.report import catalog
from tests.paths import ROOT

NETWORK = ROOT / "tests/samples/polar-point.gkf"
WORKING = [name for name in COMMANDS if name not in ("convert", "example")]
SUBPARSERS = build_parser()._subparsers._group_actions[0].choices


def test_help_shows_examples_without_importing_jax():
    code = (
        "import sys; from jadjust.cli.main import COMMANDS, main\n"
        "assert [main([name, '--help']) for name in COMMANDS] == [0] * len(COMMANDS)\n"
        "assert main(['--help']) == 0 and not {'jax', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert shown.stdout.count("examples:\n  jadjust ") == len(COMMANDS) + 1


def test_every_example_in_the_help_is_a_valid_command():
    lines = [line for _, tries in example.STARTERS.values() for line in tries]
    for name in COMMANDS:
        lines += import_module(f"jadjust.cli.{name}").EXAMPLES.replace("\\\n", "").splitlines()
    for line in lines:
        assert build_parser().parse_args(shlex.split(line)[1:]).run


def test_the_manual_lists_every_flag_and_no_other():
    flags = {
        flag for parser in SUBPARSERS.values() for a in parser._actions for flag in a.option_strings
    }
    listed = set(re.findall(r"--[a-z][-a-z]*", (ROOT / "docs/cli.md").read_text(encoding="utf-8")))
    assert listed == flags - {"-h", "-o"} | {"--version"}


@pytest.mark.parametrize("command", WORKING)
def test_outputs_are_checked_before_the_input_is_even_read(command, tmp_path, capsys):
    network, points = tmp_path / "network.svg", tmp_path / "points.svg"
    for path in (network, points):
        path.write_text("not a network")
    flags = [a.option_strings[0] for a in SUBPARSERS[command]._actions if "OUT" in str(a.metavar)]
    assert {"--json", "--html", "--plot"} <= set(flags)
    for flag in flags:
        for target, message in (
            (network, "an input file"),
            (points, "an input file"),
            (tmp_path / "absent/out.svg", "folder does not exist"),
        ):
            assert main([command, str(network), "--points", str(points), flag, str(target)]) == 2
            assert message in capsys.readouterr().err
    assert sorted(tmp_path.iterdir()) == [network, points]
    assert network.read_text() == points.read_text() == "not a network"


@pytest.mark.parametrize("command", WORKING)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--html a.html", "pip install jinja2 matplotlib"),
        ("--plot a.png", "pip install matplotlib"),
    ],
)
def test_a_missing_extra_is_named_before_the_work(command, arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(catalog, "find_spec", lambda name: None)
    assert main([command, "absent.gkf", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--plot a.jpg", ".png, .svg or .pdf"),
        ("--plot power=a.png", "choose from network"),
        ("--plot a.svg --html a.svg", "two outputs"),
    ],
)
def test_a_wrong_plot_is_refused_before_the_work(arguments, message, capsys):
    assert main(["adjust", "absent.gkf", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_plot_with_nothing_to_show_says_so_and_replaces_the_old_one(tmp_path, capsys):
    (path := tmp_path / "heights.svg").write_text("old")
    assert main(["adjust", str(NETWORK), "--plot", f"heights={path}"]) == 0
    assert "no height was adjusted" in capsys.readouterr().err
    assert "no height was adjusted" in path.read_text(encoding="utf-8")


def test_ctrl_c_ends_cleanly_and_leaves_the_old_file(tmp_path, capsys, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (path := tmp_path / "out.json").write_text("old")
    monkeypatch.setattr("os.fsync", interrupt)
    assert main(["adjust", str(NETWORK), "--json", str(path)]) == 130
    assert capsys.readouterr().err.endswith("jadjust: interrupted\n")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize("loss", ["swallowed", "disguised"])
def test_a_ctrl_c_that_a_library_loses_still_ends_the_command(loss, capsys, monkeypatch):
    steps = []

    def work(_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        try:
            if loss == "disguised":
                raise ImportError
            for _ in range(3000):
                time.sleep(0.01)
            steps.append("went on")
        finally:
            time.sleep(0.5 * (loss == "swallowed"))
            steps.append("cleaned up")

    monkeypatch.setattr(example, "run", work)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["example", "all"]) == 130
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (steps, capsys.readouterr().err) == (["cleaned up"], "jadjust: interrupted\n")
