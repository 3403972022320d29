"""`BlindDeblur` beside `deblur`: quality, time, and its gradient against finite differences.

python -m experiments.layer_cost
"""

import argparse
import time
from itertools import pairwise
from pathlib import Path

import torch

import kmtorch
from experiments.counting import count, saved_bytes
from kmtorch import metrics, simulate
from kmtorch.study.sets import read_pairs

STEP = 1e-6


def score(restored: torch.Tensor, sharp: torch.Tensor) -> torch.Tensor:
    return metrics.psnr(restored.detach().clamp(0, 1), sharp, aligned=True)


def cost(name: str, blurred: torch.Tensor, sharp: torch.Tensor) -> None:
    start = time.perf_counter()
    plain = kmtorch.deblur(blurred).image
    unit = time.perf_counter() - start
    print(f"{name}: deblur {score(plain, sharp).mean():.2f} dB")
    for gradient in ("implicit", "fixed"):
        start = time.perf_counter()
        output = kmtorch.nn.BlindDeblur(gradient=gradient)(blurred.clone().requires_grad_())
        middle = time.perf_counter()
        (output - sharp).square().sum().backward()
        forward, backward = (middle - start) / unit, (time.perf_counter() - middle) / unit
        times = f"forward {forward:.1f}×, backward {backward:.2f}×"
        print(f"  {gradient}: {score(output, sharp).mean():.2f} dB; {times}")


def against_a_network() -> None:
    """Forward and backward on eight grey 256×256 images, beside four 3×3 convolutions of 32 channels."""
    sharp = torch.stack([simulate.dead_leaves(256, seed).mean(0, True) for seed in range(8)])
    blurred = simulate.add_noise(kmtorch.blur(sharp, simulate.shake_kernels(8, 9, size=15)))
    steps = [
        (torch.nn.Conv2d(a, b, 3, padding=1), torch.nn.ReLU())
        for a, b in pairwise((1, 32, 32, 32, 1))
    ]
    network = torch.nn.Sequential(*[part for step in steps for part in step][:-1])

    def once(model: torch.nn.Module) -> tuple[float, int]:
        start = time.perf_counter()
        kept, output = saved_bytes(lambda: model(blurred.clone().requires_grad_()))
        output.square().mean().backward()
        return time.perf_counter() - start, kept

    seconds, kept = min(once(network) for _ in range(3))
    for method, repeats in (("fast", 3), ("mixture", 1)):
        own = min(once(kmtorch.nn.BlindDeblur(15, method=method)) for _ in range(repeats))
        memory = f"{own[1] / kept:.1f}× the saved tensors, {own[1] >> 23} MiB an image"
        print(f"{method}: {own[0] / seconds:.1f}× the network's time, {memory}")


def gains(folder: Path) -> None:
    pairs = [[kmtorch.io.read(path).pixels for path in pair[1:3]] for pair in read_pairs(folder)]
    for layer in (kmtorch.nn.BlindDeblur(15, method="fast"), kmtorch.nn.BlindDeblur()):
        each = torch.cat([score(layer(x), truth) - score(x, truth) for x, truth in pairs])
        print(
            f"{layer} on {folder.name}: gains {each.mean():.2f} dB, and at least {each.min():.2f}"
        )


def gradient_errors(blurred: torch.Tensor, sharp: torch.Tensor) -> list[float]:
    """Of each image's squared error, along a random direction."""
    rng, layer = torch.Generator().manual_seed(0), kmtorch.nn.BlindDeblur(15).double()
    direction, dither = torch.rand(2, *blurred.shape, generator=rng).double() - 0.5
    # Pixels of 8 bits tie for the image's extremes, where the range has a corner.
    images = (blurred.double() + dither / 255).requires_grad_()

    def loss(images: torch.Tensor) -> torch.Tensor:
        return (layer(images) - sharp).square().sum((1, 2, 3))

    slope = (torch.autograd.grad(loss(images).sum(), images)[0] * direction).sum((1, 2, 3))
    with torch.no_grad():
        change = (loss(images + STEP * direction) - loss(images - STEP * direction)) / (2 * STEP)
    return (slope / change - 1).abs().tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", type=Path, help="also score the layer on this one")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    sharp = torch.stack([simulate.spacecraft(128, seed).mean(0, True) for seed in range(4)])
    blurs = {
        "shake": simulate.shake_kernels(4, 7, size=15),
        "turbulence": simulate.turbulence_kernels(4, 8, size=63),
    }
    kmtorch.nn.BlindDeblur(9, rounds=1)(sharp[:1])  # warm up
    against_a_network()
    errors = []
    for name, kernels in blurs.items():
        blurred = simulate.add_noise(kmtorch.blur(sharp, kernels))
        cost(name, blurred, sharp)
        errors += gradient_errors(blurred, sharp)
    waits = count(lambda: kmtorch.nn.BlindDeblur()(blurred)).synchronisations
    print(f"host synchronisations in a call: {waits}")
    if arguments.set:
        gains(arguments.set)
    print("gradient errors:", " ".join(f"{error:.2%}" for error in sorted(errors)))


if __name__ == "__main__":
    main()
