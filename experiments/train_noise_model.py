"""Train the network of `kmtorch/observe/noise_model.py` on drawn scenes, and store its weights.

    python -m experiments.train_noise_model

Each case is a drawn scene under a random blur and a random instrument. It is recorded with and without
noise, so the spectra of both parts are known. One core takes a quarter of an hour.
"""

import argparse
import math
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import kmtorch
from kmtorch import ops, simulate
from kmtorch.io.formats import PATTERNS
from kmtorch.observe import noise_model
from kmtorch.observe.statistics import StatisticsEstimator
from kmtorch.ops import fourier
from kmtorch.ops.perceptron import network
from kmtorch.study.benchmark import conditions
from kmtorch.study.benchmark.scenes import DRAWN

SCENES, SIDE, WINDOW = 400, 320, 32
KINDS = {"leaves": 8, "street": 1, "text": 1, "stars": 1, "cells": 1, "spacecraft": 1}
BLURS = {"none": 3, "mild": 2, "shake": 4, "defocus": 3, "turbulence": 2}
FILTERS = Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS
WHITE = StatisticsEstimator(noise_model.NoiseModel(coloured=False))
HIDDEN = 128, 64


def between(low: float, high: float, pick: random.Random) -> float:
    return low * (high / low) ** pick.random()


def scenes(pick: random.Random) -> list[Tensor]:
    kinds = pick.choices(list(KINDS), list(KINDS.values()), k=SCENES)
    return [DRAWN[kind][0](SIDE, pick.getrandbits(60)).expand(3, -1, -1) for kind in kinds]


def subject(stock: list[Tensor], side: int, colour: bool, pick: random.Random) -> Tensor:
    """Photographs are softer than drawings, and may be all texture, or mostly empty."""

    def cut() -> Tensor:
        seen = min(SIDE, round(side * pick.choice((1, 1, between(1, 3, pick)))))
        top, left = (pick.randint(0, SIDE - seen) for _ in range(2))
        window = pick.choice(stock)[:, top : top + seen, left : left + seen]
        return ops.resize(window if colour else window.mean(0, True), (side, side)).clamp_min(0)

    def clouds(slope: float) -> Tensor:
        radius = (between(0.4, 2.5, pick) * down).hypot(across) + between(0.02, 0.5, pick)
        field = fourier.forward(torch.randn(side, side)) * radius**-slope
        field = fourier.inverse(field, (side, side))
        return (field - field.mean()) / field.std()

    image = cut()
    down, across = fourier.frequencies((side, side), image)
    if pick.random() < 0.5:
        depth = (pick.uniform(0, 1.2) * clouds(2.5)).exp() * between(0.03, 0.3, pick)
        image = image * (depth.clamp_max(0.5) * clouds(pick.uniform(0.7, 1.6))).exp()
    if pick.random() < 0.4:
        other = pick.choice((cut(), (0.05 * clouds(2.5) + pick.random()).clamp_min(0)))
        image = image.lerp(other, (10 * (clouds(3) + pick.gauss(0, 0.5))).sigmoid())
    if pick.random() < 0.35:  # foliage, fur and gravel fill a frame with detail of low contrast
        grain = (pick.uniform(0, 0.7) * clouds(1.5)).exp() * clouds(pick.uniform(0.4, 1.4))
        grain = grain.abs() - 0.8 if pick.random() < 0.3 else grain
        image = torch.lerp(
            0.3 * (between(0.1, 0.6, pick) * grain).tanh() + 0.4, image, pick.random()
        )
    image = ops.gaussian(image, pick.uniform(0.1, 0.65)) ** between(0.7, 1.6, pick)
    return image / (image.max() + 1e-6) * min(between(0.15, 3, pick), pick.choice((1, 1, 1, 1.5)))


def instrument(pick: random.Random) -> simulate.Instrument:
    read = between(2e-4, 0.05, pick) if pick.random() < 0.5 else between(3e-3, 0.03, pick)
    options = {"photons": None, "read_noise": read * (pick.random() > 0.05)}
    if pick.random() < 0.4:
        photons = between(20, 5e4, pick)
        options = {"photons": photons, "read_noise": pick.choice((0, 3 * pick.random() / photons))}
    if pick.random() < 0.15:
        options |= {"srgb": pick.random() < 0.8, "sharpening": max(0, pick.uniform(-0.3, 1))}
        options["bayer"] = pick.choice(PATTERNS)
    return simulate.Instrument(**options, clip=pick.random() < 0.8)


def processed(pair: Tensor, zoom: float, pick: random.Random) -> Tensor:
    """Resampled as other software does it."""
    if zoom > 1:
        side, kind = round(zoom * pair.shape[-1]), pick.choice(FILTERS)
        planes = (Image.fromarray(p.numpy()).resize((side, side), kind) for p in pair.flatten(0, 1))
        pair = torch.from_numpy(np.stack(list(planes))).unflatten(0, pair.shape[:2])
    if pick.random() < 0.08:
        pair = simulate.Instrument(angle=pick.uniform(-45, 45), clip=False).ideal(pair)
    if pick.random() < 0.08:
        pair = kmtorch.blur(pair, conditions.interpolation(pick))
    return pair


def power(image: Tensor) -> Tensor:
    """Welch's spectrum, per pixel."""
    window = torch.hann_window(WINDOW + 2, periodic=False)[1:-1]
    window = window[:, None] * window
    patches = image.unfold(1, WINDOW, 24).unfold(2, WINDOW, 24).flatten(0, 2)
    spectra = fourier.forward((patches - ops.average(patches)) * window)
    return fourier.power(spectra).mean(0) / window.square().sum() + 1e-14


def case(stock: list[Tensor], pick: random.Random) -> Tensor:
    """The network's input, and after it the logarithms of a `Spectrum`."""
    side, device = round(between(36, 260, pick)), instrument(pick)
    zoom = pick.uniform(1.05, 3.5) if pick.random() < 0.17 else 1
    own = max(math.ceil(side / zoom), 24)
    kind = pick.choices(list(BLURS), list(BLURS.values()))[0]
    extent = min(between(6, 34, pick) / math.sqrt(zoom), own / 3)
    kernel = conditions.kernel_of(kind, extent, pick)
    colour = bool(device.bayer) or pick.random() < 0.05
    image = subject(stock, own, colour, pick)
    quiet = replace(device, photons=None, read_noise=0, bayer=None)
    pair = torch.stack([d(image, kernel, seed=pick.getrandbits(60)) for d in (device, quiet)])
    seen, clean = processed(pair, zoom, pick)
    if pick.random() < (0.7 if device.bayer else 0.15):
        codec = simulate.Instrument(photons=None, read_noise=0, jpeg=pick.randint(35, 98))
        seen, clean = codec(seen), clean.clamp(0, 1)
    elif pick.random() < 0.5:
        seen = (seen * 255).round() / 255
    if pick.random() < 0.7:
        seen, clean = seen.mean(0, True), clean.mean(0, True)

    stats = WHITE(seen[None, None])
    planes = (seen - stats.offset[0, 0]) / stats.scale[0, 0]
    read, photon = stats.read.flatten(), stats.photon.flatten()
    scene, noise = (power(part / stats.scale[0, 0]) for part in (clean, seen - clean))
    share = scene / (scene + noise)
    radius = torch.hypot(*fourier.frequencies((WINDOW, WINDOW), scene))
    weight = share * (1 - share) * scene * (radius > 0.3) + 1e-30
    level = ((noise.log() * weight).sum() / weight.sum()).exp()
    axis = torch.arange(len(kernel)) - len(kernel) // 2
    distance, order = axis[:, None].float().hypot(axis.float()).flatten().sort()
    reach = distance[(kernel.flatten()[order].cumsum(0) < 0.8).sum()]
    truth = (
        (level / (read + photon * planes.clamp_min(0).mean() + 1e-11))[0].clamp(0.1, 3e3),
        (scene / (scene + level)).mean().sqrt().clamp_min(0.03),
        zoom * (reach + 0.5),
    )
    return torch.cat(
        [
            noise_model.features(planes[None], planes[None].isnan(), read, photon)[0],
            torch.stack(truth).log(),
        ]
    )


def train(table: Tensor, epochs: int) -> list[Tensor]:
    """By the absolute error, whose optimum is the median: white noise then keeps its own level."""
    count = len(noise_model.Spectrum._fields)
    inputs, targets = table[:, :-count], table[:, -count:]
    mean, spread = inputs.mean(0), inputs.std(0)
    inputs, held = (inputs - mean) / spread, len(table) // 20
    sizes = inputs.shape[1], *HIDDEN, count
    layers = [torch.randn(n + 1, m) / n**0.5 for n, m in zip(sizes, sizes[1:], strict=False)]
    optimizer = torch.optim.AdamW([layer.requires_grad_() for layer in layers], weight_decay=0.1)
    steps = epochs * len(table) // 256
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=steps)
    for _ in range(steps):
        rows = torch.randint(held, len(table), (256,))
        error = network(inputs[rows], layers) - targets[rows]
        optimizer.zero_grad()
        (error.square() + 1e-3).sqrt().mean().backward()
        optimizer.step()
        schedule.step()
    layers = [layer.detach() for layer in layers]
    errors = (network(inputs[:held], layers) - targets[:held]).abs().mean(0)
    for name, error in zip(noise_model.Spectrum._fields, errors.exp(), strict=True):
        print(f"{name} is off by a factor of {error:.2f} on {held} cases held out")
    first = layers[0][:-1] / spread[:, None]
    return [torch.cat([first, (layers[0][-1] - mean @ first)[None]]), *layers[1:]]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=40_000)
    parser.add_argument("--epochs", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, nargs="+", default=[], help="drawn into the first")
    own = Path(kmtorch.__file__).parent / noise_model.WEIGHTS
    parser.add_argument("-o", "--output", type=Path, default=own)
    arguments = parser.parse_args()
    pick = random.Random(arguments.seed)
    torch.manual_seed(arguments.seed)
    tables = [torch.load(path) for path in arguments.cache if path.exists()]
    if not (arguments.cache and arguments.cache[0].exists()):
        stock = scenes(pick)
        tables.append(torch.stack([case(stock, pick) for _ in range(arguments.cases)]))
        if arguments.cache:
            torch.save(tables[-1], arguments.cache[0])
    table = torch.cat(tables)
    layers = train(table[table.isfinite().all(1)], arguments.epochs)
    np.savez(arguments.output, *(layer.numpy() for layer in layers))


if __name__ == "__main__":
    main()
