import pytest
import torch

from kmtorch.cli import doctor
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.doctor import checks, speed
from tests.helpers import run

pytestmark = pytest.mark.brief


def rows(capsys):
    """Each row's name, with its other cells."""
    lines = capsys.readouterr().out.splitlines()
    return [
        (line[: doctor.NAME_WIDTH].strip(), line[doctor.NAME_WIDTH :].split()) for line in lines
    ]


def test_every_method_and_layer_is_checked_and_a_failure_stops_nothing(capsys, monkeypatch, device):
    def broken(*arguments):
        assert "mixture" in capsys.readouterr().out  # the earlier rows are out already
        raise RuntimeError("no kernel image")

    monkeypatch.setattr(checks, "deconvolve", broken)
    assert run("doctor", "--device", device, "--only", "checks") == 1
    listed = rows(capsys)
    assert [(name, cells[1:]) for name, cells in listed if "FAILED:" in cells] == [
        ("deconvolve", ["RuntimeError:", "no", "kernel", "image"])
    ]
    with_gradients = {name for name, cells in listed if cells[5:] == ["ok"]}
    assert with_gradients > {"MixtureBlur", "Deconvolve", "BlindDeblur", "BlindDeblur, fast"}
    assert {check.name for check in checks.Checks().plain()} > set(METHOD_NAMES)
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.parametrize(
    ("image", "first", "second", "passed"),
    [(1, 1, 1, True), (0.5, 1, 1, False), (1, -1, 1, False), (1, 1, -1, False), (1, 1, 3, False)],
)
def test_a_wrong_image_or_gradient_fails_its_check(image, first, second, passed):
    def scaled(*factors):
        return lambda x: checks.Output(x * factors[0], (x * factors[1], x * factors[2]))

    check = checks.Check("", scaled(image, first, second), reference=scaled(1, 1, 1))
    assert checks.Checks().compare(check, torch.device("cpu")).passed == passed


def test_the_speed_of_each_use_is_measured(capsys, monkeypatch):
    for name, value in {"SIDE": 48, "BATCHES": {"cpu": (1, 2)}, "SWEEP_CASES": {"cpu": 2}}.items():
        monkeypatch.setattr(speed, name, value)
    assert run("doctor", "--device", "cpu", "--only", "speed") == 0
    measured = [
        (name, *map(float, cells[:-1])) for name, cells in rows(capsys) if cells[-1:] == ["ok"]
    ]
    assert [(name.split(",")[0], count) for name, count, *_ in measured] == [
        *[("deblur", 1), ("deblur", 2)] * 2,
        *[("a training step of BlindDeblur", count) for count in (8, 1)],
        ("a sweep", 2),
    ]
    for _, count, _, seconds, rate, *_ in measured:
        assert rate == pytest.approx(count / seconds, rel=0.1, abs=0.06)


def test_a_compiler_that_fails_is_a_failure_and_a_late_row_is_skipped(capsys, monkeypatch):
    monkeypatch.setattr(torch, "compile", None)
    monkeypatch.setattr("kmtorch.ops.compiling._compiled", {})
    assert run("doctor", "--device", "cpu", "--only", "compiled") == 1
    assert "compile is ignored" in capsys.readouterr().out
    monkeypatch.setattr(doctor, "SECONDS", 0)
    assert run("doctor", "--device", "cpu", "--only", "compiled") == 0
    assert "0 ok, 0 failed, 1 skipped" in capsys.readouterr().out
