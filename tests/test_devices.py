import math

import pytest

import jadjust as ja
from jadjust import devices
from jadjust.cli.main import main
from jadjust.engine.jaxtools.dispatch import in_threads


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/\n", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b\n", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        ("", {"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 0.5),
        ("", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
        (
            "4:cpu,cpuacct:/job\n3:memory:/other\n",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": "3", "cpu,cpuacct/job/cpu.cfs_period_us": "1"},
            3,
        ),
        ("nonsense", {"cpu.max": "1 0"}, math.inf),
    ],
)
def test_a_containers_quota(own, files, expected, tmp_path, monkeypatch):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(devices, "_CGROUPS", tmp_path)
    monkeypatch.setattr(devices, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(devices.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert devices.cores() == math.ceil(min(expected, 64))


def test_the_plan_is_that_of_the_block_then_of_the_variable(monkeypatch):
    monkeypatch.setenv("JADJUST_PLAN", "accelerator")
    with ja.use_device(plan="cpu", memory=10**6), ja.use_device("cpu"):
        seen = in_threads(lambda _: (devices.is_accelerator(), devices.memory()), [1, 2], 2)
        assert list(seen) == [(False, 10**6)] * 2
    assert devices.is_accelerator()
    monkeypatch.setenv("JADJUST_PLAN", "gpu")
    with pytest.raises(ja.InputError, match="JADJUST_PLAN must be cpu or accelerator"):
        devices.is_accelerator()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"device": name}, "JAX sees .*cpu:0") for name in ("cpu:99", "cpu:-1", "cpu:", "", 3)],
        ({"plan": "gpu"}, "plan must be"),
        ({"memory": "4 GB"}, "memory must be"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(ja.InputError, match=message), ja.use_device(**options):
        pass


def test_a_command_takes_a_device(capsys):
    assert main(["adjust", "example:dam", "--device", "cpu:0"]) == 0
    assert main(["adjust", "example:dam", "--device", "abacus"]) == 2
    assert "there is no device 'abacus'" in capsys.readouterr().err
