"""`BlindDeblur` beside `deblur`: quality, time, and its gradient against finite differences."""

import argparse
import time
from pathlib import Path

import torch
from counting import count
from heuristics import batches

import kmtorch
from kmtorch import metrics, simulate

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
    errors = []
    for name, kernels in blurs.items():
        blurred = simulate.add_noise(kmtorch.blur(sharp, kernels))
        cost(name, blurred, sharp)
        errors += gradient_errors(blurred, sharp)
    waits = count(lambda: kmtorch.nn.BlindDeblur()(blurred)).synchronisations
    print(f"host synchronisations in a call: {waits}")
    if arguments.set:
        chunks = batches(arguments.set)
        scores = torch.cat([score(kmtorch.nn.BlindDeblur()(x), truth) for x, truth in chunks])
        print(f"{arguments.set.name}: {scores.mean():.2f} dB")
        errors += gradient_errors(*(part[..., 64:192, 64:192] for part in chunks[0]))
    print("gradient errors:", " ".join(f"{error:.2%}" for error in sorted(errors)))


if __name__ == "__main__":
    main()
