from functools import cache
from pathlib import Path

import pytest
import skimage.data
import torch

import kmtorch
from kmtorch import metrics, simulate

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the reference sets are not present")
QUICK = {"kernel_size": 15}


def rand(*shape, seed=0, dtype=torch.float64):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def photograph(name="camera", side=128, top=100, left=180):
    pixels = torch.tensor(getattr(skimage.data, name)())[top : top + side, left : left + side] / 255
    return pixels[None] if pixels.ndim == 2 else pixels.permute(2, 0, 1)


@cache
def _shaken(seed, colour):
    whole = torch.nn.functional.avg_pool2d(photograph("astronaut", 512, 0, 0), 3)
    sharp = whole[:, 10 * seed : 10 * seed + 128, 20:148]
    sharp = sharp if colour else sharp.mean(0, keepdim=True)
    kernel = simulate.shake_kernels(1, 7, size=15, seed=seed)[0]
    return simulate.add_noise(kmtorch.blur(sharp, kernel), seed=seed), sharp, kernel


def shaken(seed=0, colour=False):
    """A blurred photograph (C, 128, 128), its sharp image, and the kernel."""
    return tuple(part.clone() for part in _shaken(seed, colour))


def gain(restored, blurred, sharp):
    scores = [metrics.psnr(image.cpu(), sharp, aligned=True) for image in (restored, blurred)]
    return float(scores[0] - scores[1])


def agreement(a, b):
    return float(metrics.psnr(a.cpu(), b.cpu()))


def turbulent(count=1, strength=7, side=128):
    sharp = torch.nn.functional.pad(simulate.spacecraft(side - 32).mean(0, keepdim=True), [16] * 4)
    kernels = simulate.turbulence_kernels(count, strength, size=63)
    return simulate.add_noise(kmtorch.blur(sharp.expand(count, -1, -1, -1), kernels)), sharp


def observed(name, kernel, side=256, noise=0.004):
    """A blurred photograph (1, side, side) with light from beyond its borders, and the sharp one."""
    reach = kernel.shape[-1] // 2
    wide = photograph(name, side + 2 * reach, 10, 80).mean(0, keepdim=True)
    inside = ..., slice(reach, reach + side), slice(reach, reach + side)
    blurred = kmtorch.blur(wide, kernel)[inside]
    return simulate.add_noise(blurred, photons=None, read_noise=noise), wide[inside]
