"""Train a small denoiser as `BlindDeblur`'s last pass, through the whole solve, on drawn scenes.

It is scored on unseen scenes before and after, beside the built-in denoiser that it replaces.
"""

import argparse
import time

import torch
from torch import Tensor, nn

import kmtorch
from kmtorch import metrics, simulate

SIDE, KERNEL, BATCH = 64, 9, 4
SOLVER = {"rounds": 3, "components": 8, "keep_sharp": False}


class Denoiser(nn.Module):
    """Takes off a filtered, softly clipped copy of the image's detail. Untrained, it does nothing."""

    def __init__(self, filters: int = 24) -> None:
        super().__init__()
        self.analyse = nn.Conv2d(1, filters, 5, padding=2, padding_mode="replicate", bias=False)
        self.mix = nn.Conv2d(filters, filters, 1)
        self.combine = nn.Conv2d(filters, 1, 5, padding=2, bias=False)
        nn.init.zeros_(self.combine.weight)

    def forward(self, images: Tensor, sigma: Tensor) -> Tensor:
        flat = self.analyse.weight.sum((1, 2, 3))[:, None, None] * images
        detail = (self.analyse(images) - flat) / sigma
        gate = self.mix((1 + detail.square()).log()).sigmoid()
        return images - sigma * self.combine(detail.tanh() * gate)


def observed(sharp: Tensor, seed: int) -> Tensor:
    kernels = simulate.shake_kernels(len(sharp), 4, size=KERNEL, seed=seed)
    return simulate.add_noise(kmtorch.blur(sharp, kernels), read_noise=0.02, seed=seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, default=150)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    scenes = torch.stack([simulate.spacecraft(SIDE, seed).mean(0, True) for seed in range(232)])
    known, sharp = scenes.to(arguments.device).split([200, 32])
    unseen = observed(sharp, 0)

    @torch.no_grad()
    def report(name: str, layer: nn.Module) -> None:
        print(
            f"{name}: {metrics.psnr(layer(unseen), sharp, aligned=True).mean():.2f} dB", flush=True
        )

    report("blurred", nn.Identity())
    report("built-in", kmtorch.nn.BlindDeblur(KERNEL, **SOLVER).to(sharp))
    # The last pass does not act on the kernel, so holding that fixed loses nothing of its gradient.
    layer = kmtorch.nn.BlindDeblur(KERNEL, gradient="fixed", last_pass=Denoiser(), **SOLVER).to(
        sharp
    )
    report("module, untrained", layer)
    optimiser, start = torch.optim.Adam(layer.parameters(), 0.01), time.perf_counter()
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
    for step in range(1, arguments.steps + 1):
        batch = known[torch.randint(len(known), (BATCH,))]
        optimiser.zero_grad()
        (layer(observed(batch, step)) - batch).square().mean((1, 2, 3)).log().mean().backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    report(f"module, trained for {time.perf_counter() - start:.0f} s", layer)


if __name__ == "__main__":
    main()
