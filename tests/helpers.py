import csv
import struct
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import kmtorch
from kmtorch import io, metrics, simulate
from kmtorch.cli import main
from kmtorch.io import manifest

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the reference sets are not present")
QUICK = {"kernel_size": 15}
FAST = ["--method", "fast", "--kernel-size", "15"]


class _Optional:
    """A module that is imported on first use. Without it, the test that uses it is skipped."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # asked of every global while tests are collected
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name), attribute)


av, imagecodecs = _Optional("av"), _Optional("imagecodecs")
fits, wcs = _Optional("astropy.io.fits"), _Optional("astropy.wcs")
v2, tv_tensors = _Optional("torchvision.transforms.v2"), _Optional("torchvision.tv_tensors")
distributed = _Optional("distributed")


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


def gains(cases, **settings):
    """`deblur`'s on pairs (blurred, sharp) of one shape.

    Rounding alone can move one image by several dB, so a test of quality pools a few.
    """
    images = kmtorch.deblur(torch.stack([blurred for blurred, _ in cases]), **settings).image
    return np.array([gain(image, *case) for image, case in zip(images, cases, strict=True)])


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


def noise(*shape, dtype="u1"):
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        return rng.normal(size=shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape).astype(dtype)


def content(picture):
    """(H, W, C) of the first page, in stored units."""
    top = np.iinfo(picture.dtype).max if picture.dtype.kind in "iu" else 1
    return picture.pixels[0].permute(1, 2, 0).double().numpy() * top


def rewritten(path, name=None, change=lambda pixels: pixels, **options):
    picture, target = io.read(path), path.parent / "out" / (name or path.name)
    io.write(target, change(picture.pixels), like=picture, **options)
    return picture, target


def fits_units(path):
    """Each image's header and physical values, by the standard and without astropy."""
    data, at, units = path.read_bytes(), 0, []
    while at < len(data):
        header = {}
        while (card := data[at : (at := at + 80)].decode()).strip() != "END":
            if card[8] == "=":
                text = card[10:].partition(" /")[0].strip()
                header[card[:8].strip()] = text.strip("' ") if text[0] in "'TF" else float(text)
        at += -at % 2880
        shape = [int(header[f"NAXIS{n}"]) for n in range(int(header["NAXIS"]), 0, -1)] or [0]
        bits = int(header["BITPIX"])
        dtype = f">{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}"
        raw = np.frombuffer(data, dtype, np.prod(shape), at).reshape(shape)
        units.append((header, raw.astype(float) * header.get("BSCALE", 1) + header.get("BZERO", 0)))
        at += raw.nbytes + -raw.nbytes % 2880
    return units


def run(*arguments):
    return main([str(argument) for argument in arguments])


def put(path, seed=0, **options):
    io.write(path, shaken(seed)[0], **options)
    return path


def names(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != manifest.NAME)
    return sorted(path.relative_to(folder).as_posix() for path in files)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def results(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def launch(*arguments, **options):
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )


def write_ser(path, frames, colour, bits, order="<", flag=0, count=None):
    """`frames` are integers (T, H, W) or (T, H, W, 3)."""
    fields = 0, colour, flag, frames.shape[2], frames.shape[1], bits
    header = b"LUCAM-RECORDER" + struct.pack(
        "<7i", *fields, len(frames) if count is None else count
    )
    pixels = frames.astype("u1" if bits <= 8 else f"{order}u2").tobytes()
    path.write_bytes(header.ljust(178, b"\0") + pixels + bytes(8 * len(frames)))
    return path


def write_video(path, frames, codec, pixels, **options):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, options)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[-2:], pixels
        for frame in (frames.clamp(0, 1).expand(-1, 3, -1, -1).movedim(1, -1) * 255).round().byte():
            container.mux(
                stream.encode(av.VideoFrame.from_ndarray(frame.contiguous().numpy(), "rgb24"))
            )
        container.mux(stream.encode())
    return path


_name = cache(str)


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls.append((_name(function), getattr(args[0], "shape", None) if args else None))
        return function(*args, **(kwargs or {}))

    def named(self, *words):
        return [
            call
            for call in self.calls
            if any(word in call[0] and "index_put" not in call[0] for word in words)
        ]
