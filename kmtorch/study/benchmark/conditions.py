"""One case of the benchmark: a scene, a blur, an instrument and a size, all from a seed."""

import math
import random
from dataclasses import replace
from string import ascii_letters
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from kmtorch import api, ops, simulate
from kmtorch.config import checks
from kmtorch.io import arrays
from kmtorch.io.formats import PATTERNS
from kmtorch.kernels import measured
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.rendering import render
from kmtorch.simulate import Instrument
from kmtorch.simulate.recipe import VARYING
from kmtorch.study.benchmark.scenes import Photograph, scene

# Each with its weight among the cases.
BLURS = {
    "none": 9,
    "mild": 14,
    "shake": 29,
    "defocus": 19,
    "turbulence": 15,
    "chromatic": 4,
    "partial": 4,
    "varying": 3,
    "large": 4,
}
INSTRUMENTS = {
    "clean": 24,
    "noisy": 8,
    "photons": 10,
    "jpeg": 8,
    "filtered": 6,
    "camera": 12,
    "resampled": 10,
    "clipped": 5,
    "night": 7,
    "overlaid": 5,
    "defects": 5,
    "noiseless": 3,
    "gaps": 4,
    "bands": 3,
}
SIZES = {48: 6, 64: 10, 96: 14, 128: 18, 192: 22, 256: 22, 320: 8}
OWN_SIZES = {"varying": 384, "large": 448}  # these blurs need the room
CONDITIONS = ("scene", "blur", "instrument", "size")


class Case(NamedTuple):
    conditions: dict[str, Any]
    blurred: Tensor  # (C, size, size), from 0 to 1
    sharp: Tensor
    kernel: Tensor  # (h, h), which is the channels' mean if they differ; or a grid of them
    srgb: bool = False  # the blur acted on linear light, as a camera's file would say in its tags


def _one_of(weights: dict[Any, int], pick: random.Random) -> Any:
    return pick.choices(list(weights), list(weights.values()))[0]


def _log_uniform(low: float, high: float, pick: random.Random) -> float:
    return math.exp(pick.uniform(math.log(low), math.log(high)))


def _gaussian(sigma: float, pick: random.Random, x: float = 0, y: float = 0) -> Tensor:
    shape = [sigma, sigma * pick.uniform(0.7, 1), x, y, pick.uniform(0, math.pi)]
    return render(torch.tensor([shape], device="cpu"), 19, "rotation")


def _bokeh(radius: float, pick: random.Random) -> Tensor:
    """Draw a disc that is brighter or fainter at its rim and on one side, as real lenses make it."""
    disc = simulate.defocus_kernels(1, radius, seed=pick.getrandbits(60))[0]
    x = (torch.arange(len(disc), device="cpu") - len(disc) // 2) / radius
    slope = pick.uniform(-0.4, 0.4) * x + pick.uniform(-0.4, 0.4) * x[:, None]
    light = disc * (slope + pick.uniform(-0.8, 0.8) * (x.square() + x[:, None].square())).exp()
    return light / light.sum()


def kernel_of(kind: str, extent: float, pick: random.Random) -> Tensor:
    """Draw a kernel (h, h), or (3, h, h) for "chromatic". A usual one spans at most `extent` pixels."""
    seed = pick.getrandbits(60)
    if kind == "mild":
        return _gaussian(pick.uniform(0.8, 1.7), pick)
    if kind in ("shake", "partial", "large"):
        length = pick.uniform(32, 70) if kind == "large" else pick.uniform(0.4, 1) * extent
        trail = simulate.shake_kernels(1, length, seed=seed)[0]
        # The lens adds its own blur to some.
        return ops.gaussian(on_grid(trail, len(trail) + 2), pick.uniform(0.2, 0.7))
    if kind == "defocus":
        return _bokeh(pick.uniform(1.5, max(2, 0.3 * extent, min(13, 0.02 * extent**2))), pick)
    if kind == "turbulence":
        strength = pick.uniform(3, max(4, 0.6 * extent))
        return simulate.turbulence_kernels(1, strength, size=round(2.5 * extent) | 1, seed=seed)[0]
    if kind == "chromatic":
        sigma, x, y = pick.uniform(1, 2), pick.uniform(-1, 1), pick.uniform(-1, 1)
        widths = sigma * pick.uniform(1, 1.5), sigma, sigma * pick.uniform(1, 1.5)
        return torch.stack([_gaussian(w, pick, n * x, n * y) for n, w in enumerate(widths, -1)])
    return torch.ones(1, 1, device="cpu")


def _instrument(kind: str, zoom: float, pick: random.Random) -> Instrument:
    options: dict[str, Any] = {"photons": None, "read_noise": _log_uniform(0.002, 0.012, pick)}
    if kind == "noisy":
        options["read_noise"] = pick.uniform(0.02, 0.05)
    elif kind == "photons":
        photons = _log_uniform(30, 1000, pick)
        read = pick.choice((0, 1.5 / photons))
        options = {"photons": photons, "read_noise": read, "exposure": 0.8}
    elif kind == "jpeg":
        options["jpeg"] = pick.randint(40, 92)
    elif kind == "camera" or (kind == "night" and pick.random() < 0.5):
        options = {"srgb": True, "photons": _log_uniform(1500, 20000, pick), "read_noise": 0.001}
        options |= {"bayer": pick.choice(PATTERNS), "sharpening": pick.uniform(0, 0.8)}
        options["jpeg"] = pick.randint(80, 97)
        options["contrast"] = pick.uniform(0, 1)
    elif kind == "resampled":
        options |= {"zoom": zoom, "angle": pick.choice((0, pick.uniform(-45, 45)))}
        options["read_noise"] *= 2
    elif kind == "filtered":
        options["read_noise"] *= 2
    elif kind == "noiseless":
        options["read_noise"] = 0
    elif kind == "clipped":
        options["exposure"] = pick.uniform(1.3, 2.2)
    return Instrument(**options)


def _for_stars(instrument: Instrument) -> Instrument:
    """Blur leaves little of a star's peak, so astronomers expose deeply and compress nothing."""
    photons = instrument.photons and 20 * instrument.photons
    return replace(instrument, photons=photons, read_noise=instrument.read_noise / 20, jpeg=None)


def _at_night(image: Tensor, srgb: bool, pick: random.Random) -> Tensor:
    """Dim a scene, and add lamps that are far brighter than white. Half get a lit sign too."""
    light = (arrays.srgb_to_linear(image) if srgb else image) * pick.uniform(0.1, 0.35)
    side = image.shape[-1]
    for _ in range(pick.randint(2, 3 + side // 16)):
        y, x, width = pick.randrange(side), pick.randrange(side), pick.choice((1, 1, 2, 4))
        light[:, y : y + width, x : x + width] = _log_uniform(8, 80, pick) / width
    if pick.random() < 0.5:
        sign, letters = Image.new("L", (side, side)), "".join(pick.choices(ascii_letters, k=6))
        place = pick.randrange(side // 2), pick.randrange(3 * side // 4)
        font = ImageFont.load_default(side * pick.uniform(0.1, 0.2))
        ImageDraw.Draw(sign).text(place, letters, 255, font)
        light = light + torch.from_numpy(np.array(sign)) / 255 * _log_uniform(1.5, 15, pick)
    return arrays.linear_to_srgb(light) if srgb else light


def _overlaid(pair: Tensor, pick: random.Random) -> Tensor:
    """Lay letterbox bars or a timestamp over both images."""
    side = pair.shape[-1]
    cover = Image.new("L", (side, side))
    pen, value = ImageDraw.Draw(cover), pick.choice((0.0, 1.0))
    if side < 128 or pick.random() < 0.5:
        near, far = (pick.randint(2, side // 6) for _ in range(2))
        pen.rectangle([0, 0, side, near], 255)
        pen.rectangle([0, side - far, side, side], 255)
        cover = cover.rotate(pick.choice((0, 90)))
    else:
        stamp = f"20{pick.randint(10, 40)}-0{pick.randint(1, 9)}-17 23:{pick.randint(10, 59)}"
        place = 8, pick.choice((8, side - 28))
        pen.text(place, stamp, 255, ImageFont.load_default(pick.randint(12, 17)))
    return pair + torch.from_numpy(np.array(cover)) / 255 * (value - pair)


def _with_gaps(pair: Tensor, pick: random.Random) -> Tensor:
    """Give both images wedges or a hole without data, or a micrograph's data bar."""
    side, kind = pair.shape[-1], pick.choice(("wedges", "hole", "panel"))
    cover, content = Image.new("L", (side, side)), Image.new("L", (side, side))
    pen, near, far = ImageDraw.Draw(cover), *(pick.uniform(0.1, 0.25) * side for _ in range(2))
    if kind == "wedges":
        pen.polygon([(0, 0), (near, 0), (0, side)], 255)
        pen.polygon([(side, 0), (side - far, side), (side, side)], 255)
    elif kind == "hole":
        pen.ellipse([2 * near, 2 * far, 3.5 * near, 3 * far], 255)
    else:
        pen.rectangle([0, side - 4 - near // 1.5, side, side], 255)
        words = "".join(pick.choices(ascii_letters + " " * 12, k=side // 8))
        place, font = (2, side - 3 - near // 1.5), ImageFont.load_default(near / 2)
        ImageDraw.Draw(content).text(place, words, 255, font)
    share, values = (torch.from_numpy(np.array(layer)) / 255 for layer in (cover, content))
    return pair.lerp(values, share)


def _with_defects(image: Tensor, pick: random.Random) -> Tensor:
    """Add hot and dead pixels."""
    chance = torch.rand(
        image.shape[1:], generator=checks.generator(pick.getrandbits(60)), device="cpu"
    )
    rate = _log_uniform(3e-4, 3e-3, pick)
    return image.masked_fill(chance < rate, 1).masked_fill(chance > 1 - rate / 3, 0)


def interpolation(pick: random.Random) -> Tensor:
    """Draw the kernel by which a map projection or stacking smooths the scene and its noise."""
    taps = [torch.tensor([side, 1, side], device="cpu") for side in (pick.random() / 2, 0.5)]
    kernel = torch.outer(*pick.sample(taps, 2))
    return kernel / kernel.sum()


def _with_object(seen: Tensor, still: Tensor, pick: random.Random) -> Tensor:
    """Keep a tenth to a third of the frame still, or at the depth in focus."""
    side = seen.shape[-1]
    axis = torch.arange(side, device="cpu") / side
    distance = (axis - pick.uniform(0.2, 0.8)).hypot(axis[:, None] - pick.uniform(0.2, 0.8))
    return seen.lerp(still, ((pick.uniform(0.18, 0.33) - distance) * side / 4).clamp(0, 1))


def draw(
    part: str, seed: int, index: int, own: list[Photograph] | None = None, only: str | None = None
) -> Case:
    """Draw a case from these arguments alone, so that a short run is the start of a long one.

    `only` names a blur that it has in place of a drawn one.
    """
    pick = random.Random(f"{part} {seed} {index} {own is None}")
    blur, kind, size = (_one_of(weights, pick) for weights in (BLURS, INSTRUMENTS, SIZES))
    blur = only or blur
    size = OWN_SIZES.get(blur, size)
    kind = "clean" if kind == "resampled" and blur in OWN_SIZES else kind
    zoom = pick.uniform(1.05, 3) if kind == "resampled" else 1
    instrument = _instrument(kind, zoom, pick)
    kernel: Any = kernel_of(blur, min(25, size / 5) / zoom, pick)
    # Light from beyond the frame is blurred into it. A field covers the frame alone.
    margin = 0 if blur == "varying" else min(kernel.shape[-1] // 2 + 4, size // 8)
    label, image = scene(own, size + 2 * margin, pick)
    if label == "stars" and own is None:
        instrument = _for_stars(instrument)
    colour = instrument.bayer or blur == "chromatic" or kind == "bands"
    colour = colour or (len(image) == 3 and pick.random() < 0.1)
    image = image.expand(3, -1, -1) if colour else image.mean(0, keepdim=True)
    if kind == "bands":  # the last is dark where the others are bright, and far fainter
        image = torch.stack([image[0], image[1].square(), 1 - image[2]])
    image = _at_night(image, instrument.srgb, pick) if kind == "night" else image
    if blur == "varying":
        shape, extent = (size, size), pick.uniform(9, 19)
        kernel = simulate.varying_field(
            pick.choice(VARYING), shape, extent, seed=pick.getrandbits(60)
        )
    seen = instrument(image, kernel, per_channel=blur == "chromatic", seed=pick.getrandbits(60))
    if blur == "partial":
        seen = _with_object(seen, instrument(image, seed=pick.getrandbits(60)), pick)
    pair = torch.stack([seen, instrument.ideal(image)])
    if kind == "filtered":
        pair = api.blur(pair, interpolation(pick))
    pair = pair[..., margin : margin + size, margin : margin + size]
    if kind == "bands":
        scales = [1, pick.uniform(0.2, 1), _log_uniform(0.02, 0.2, pick)]
        pair = pair * pair.new_tensor(scales)[:, None, None]
    pair = _with_gaps(pair, pick) if kind == "gaps" else pair
    blurred, sharp = _overlaid(pair, pick) if kind == "overlaid" else pair
    blurred = (blurred * 255).round() / 255 if kind == "noiseless" else blurred
    blurred = _with_defects(blurred, pick) if kind == "defects" else blurred
    if blur == "varying":
        kernel = kernel.nodes
    else:
        kernel = measured.trimmed(instrument.psf(kernel.mean(0) if kernel.ndim == 3 else kernel))
        # With a dark margin, or `deconvolve` would take a small one's wings for a background.
        kernel = on_grid(kernel, min(max(len(kernel), 15), size - 1))
        kernel = kernel / kernel.sum()
    return Case(
        dict(zip(CONDITIONS, (label, blur, kind, size), strict=True)),
        blurred,
        sharp,
        kernel,
        instrument.srgb,
    )
