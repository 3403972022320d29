"""What a kernel for each channel gains, where they differ by half in width and a pixel in place.

    python -m experiments.per_channel --scenes photos/

Gains are in dB, over all three channels and at no shift but one that they share.
"""

import math
import random

import torch
from torch import Tensor

import kmtorch
from experiments import fitting_part
from kmtorch import simulate
from kmtorch.study.benchmark.scenes import photographs, scene

SIDE, RIM = 224, 16


def lens(pick: random.Random) -> Tensor:
    """(3, 21, 21). The widest is 1.5 times the narrowest, and red and blue lie a pixel off green."""
    sigma, turn = pick.uniform(1, 2), pick.uniform(0, 2 * math.pi)
    widths = pick.sample([sigma, 1.25 * sigma, 1.5 * sigma], 3)
    shapes = [[[w, w, n * math.cos(turn), n * math.sin(turn), 0]] for n, w in enumerate(widths, -1)]
    return kmtorch.render(torch.tensor(shapes), 21, "rotation")


def gain(image: Tensor, blurred: Tensor, sharp: Tensor) -> float:
    before, after = ((x - sharp)[..., RIM:-RIM, RIM:-RIM].square().mean() for x in (blurred, image))
    return float(10 * (before / after).log10())


def main() -> None:
    parser = fitting_part.parser(__doc__, 30)
    parser.add_argument("--part", default="judge")
    arguments = parser.parse_args()
    own = arguments.scenes and photographs(arguments.scenes, arguments.part)
    rows = []
    for case in range(arguments.cases):
        pick = random.Random(f"{arguments.part} {arguments.seed} {case}")
        sharp = (
            scene(own, SIDE, pick)[1] if own else simulate.dead_leaves(SIDE, pick.getrandbits(60))
        )
        sharp, kernels = sharp.expand(3, -1, -1), lens(pick)
        blurred = kmtorch.blur(sharp, kernels, per_channel=True)
        blurred = simulate.add_noise(
            blurred, photons=None, read_noise=pick.uniform(0.002, 0.01), seed=case
        )
        images = (
            kmtorch.deblur(blurred).image,
            kmtorch.deblur(blurred, per_channel=True).image,
            kmtorch.deconvolve(blurred, kernels, per_channel=True),
        )
        rows.append([gain(image, blurred, sharp) for image in images])
    table = torch.tensor(rows)
    print("| | gain | share of the true kernels' | least |\n| --- | --- | --- | --- |")
    for name, gains in zip(
        ("one kernel", "`per_channel`", "the true kernels"), table.T, strict=True
    ):
        share = gains.mean() / table[:, 2].mean()
        print(f"| {name} | {gains.mean():.2f} | {share:.0%} | {gains.min():.2f} |")


if __name__ == "__main__":
    main()
