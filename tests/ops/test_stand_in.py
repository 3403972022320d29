"""The main paths on a stand-in for a GPU, which refuses a tensor on the wrong device."""

import pytest
import torch

import kmtorch
from kmtorch.doctor.checks import Checks
from tests.helpers import QUICK, agreement, shaken
from tests.stand_in import stand_in

pytestmark = pytest.mark.brief

PATHS = (
    *("mixture", "paper", "deblur_frames", "deconvolve", "varying", "per_channel", "stars"),
    *("MixtureBlur", "Deconvolve", "BlindDeblur, fast"),
)


def test_the_stand_in_keeps_cudas_rules():
    with stand_in() as device:
        there = torch.arange(3.0).to(device)
        assert (there * torch.tensor(2.0)).tolist() == [0, 2, 4]
        for wrong in (lambda: there + torch.ones(3), lambda: torch.ones(()).add_(there.sum())):
            with pytest.raises(RuntimeError, match="two devices"):
                wrong()
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


@pytest.mark.parametrize("name", PATHS)
def test_a_path_keeps_its_tensors_on_the_device(name):
    checks = Checks()
    (check,) = (check for check in checks.plain() if check.name == name)
    blurred = checks.blurred[..., :64, :64] if name in ("mixture", "paper") else checks.blurred
    with stand_in() as device:
        image, gradients = check.run(blurred.to(device))
        assert {tensor.device for tensor in (image, *gradients)} == {device}
        assert image.isfinite().all()


def test_a_sweep_runs_there(tmp_path):
    drawn = {"a": {"kind": "shake", "strengths": [5], "frames": 1, "size": 64}}
    spec = {"methods": ["fast", "true_kernel"], "simulate": drawn, "save_images": True}
    with stand_in():
        rows = kmtorch.sweep(spec, tmp_path, device="cuda")
    assert [(row["device"], row["error"]) for row in rows] == [("meta", None)] * 2


def test_the_transform_computes_on_its_device_and_returns_to_the_images():
    blurred, seen = shaken()[0], set()
    options = QUICK | {"callback": lambda step: seen.add(step.kernel.device)}
    with stand_in() as device:
        image = kmtorch.transforms.Deblur("fast", device="cuda", **options)(blurred)
    assert (seen, image.device) == ({device}, blurred.device)
    assert agreement(image, kmtorch.deblur(blurred, "fast", **QUICK).image) > 40
