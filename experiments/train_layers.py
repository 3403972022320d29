"""Train through the layers, and score unseen images before and after.

1. A small network predicts each image's mixture. Its only signal is the error of the image that
   `Deconvolve` restores with the rendered kernel; it never sees a true kernel.
2. It goes on to propose the first mixture of the fast `BlindDeblur`, which learns its step sizes and
   thresholds beside it. As a control, one constant mixture is trained through the same two stages.
3. The exact `BlindDeblur` learns its two weights, from deliberately poor ones.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

import kmtorch
from kmtorch import metrics, simulate

SIDE, KERNEL, COMPONENTS = 64, 15, 2


class Restorer(nn.Module):
    def __init__(self, layer: nn.Module, constant: bool = False) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for before, after in ((2, 16), (16, 32), (32, 32)):
            layers += [nn.Conv2d(before, after, 5, 2), nn.BatchNorm2d(after), nn.GELU()]
        head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, COMPONENTS * 6)
        self.predict = nn.Sequential(*layers, *head)
        self.layer, self.constant = layer, constant

    def forward(self, blurred: Tensor) -> Tensor:
        slopes = torch.cat(torch.gradient(blurred, dim=(2, 3)), 1)
        round_blob = blurred.new_tensor([0, 0, 0, 1, 0, 1])
        predicted = self.predict[-1].bias if self.constant else self.predict(slopes)
        parameters = predicted.view(-1, COMPONENTS, 6) + round_blob
        if isinstance(self.layer, kmtorch.nn.BlindDeblur):
            return self.layer(blurred, initial=parameters)
        return self.layer(blurred, kmtorch.render(parameters, KERNEL))


def observe(sharp: Tensor) -> Tensor:
    """Each scene under its own random elliptical blur."""
    widths = 0.6 + 2 * torch.rand(len(sharp), 1, 2)
    parameters = torch.cat([widths, 0 * widths, torch.pi * torch.rand(len(sharp), 1, 1)], 2)
    blurred = kmtorch.blur(sharp, kmtorch.render(parameters, KERNEL, "rotation"))
    return simulate.add_noise(blurred, seed=int(torch.randint(2**31, ())))


def train(
    name: str,
    model: nn.Module,
    batch: Callable[[], Tensor],
    unseen: tuple[Tensor, Tensor],
    steps: int,
    rate: float,
) -> None:
    @torch.no_grad()
    def score() -> float:
        return metrics.psnr(model.eval()(unseen[0]), unseen[1]).mean().item()

    start, before = time.perf_counter(), score()
    optimiser = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    model.train()
    norms = []
    for _ in range(steps):
        sharp = batch()
        optimiser.zero_grad()
        (model(observe(sharp).to(unseen[0])) - sharp.to(unseen[0])).square().mean().log().backward()
        norms.append(nn.utils.clip_grad_norm_(model.parameters(), 1.0).item())
        optimiser.step()
        schedule.step()
    print(f"{name}: {before:.2f} dB -> {score():.2f} dB, in {time.perf_counter() - start:.0f} s")
    print(f"  the largest gradient is {max(norms) / statistics.median(norms):.1f} times the median")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--steps", type=int, default=1500, help="of the network")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    scenes = torch.stack([simulate.spacecraft(SIDE, seed).mean(0, True) for seed in range(332)])
    known, sharp = scenes[:300], scenes[300:].to(arguments.device)
    unseen = observe(scenes[300:]).to(sharp), sharp
    print(f"{len(sharp)} unseen images, blurred: {metrics.psnr(*unseen).mean():.2f} dB")

    def draw(count: int) -> Callable[[], Tensor]:
        return lambda: known[torch.randint(len(known), (count,))]

    for name, constant in (("network", False), ("constant kernel", True)):
        torch.manual_seed(1)
        model = Restorer(kmtorch.nn.Deconvolve(), constant).to(sharp)
        train(f"{name}, through Deconvolve", model, draw(16), unseen, arguments.steps, 5e-3)
        model.layer = kmtorch.nn.BlindDeblur(KERNEL, method="fast", learnable=True).to(sharp)
        train(f"{name}, through the fast layer", model, draw(8), unseen, arguments.steps // 4, 1e-2)
    blind = kmtorch.nn.BlindDeblur(KERNEL, learnable=True, smoothing=10.0, keep_sharp=False)
    train("blind layer's weights", blind.to(sharp), draw(2), unseen, arguments.steps // 75 + 1, 0.3)


if __name__ == "__main__":
    main()
