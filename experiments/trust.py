"""What a confidence has meant, and whether the search's criterion knows a true kernel.

An image's share is its gain in dB over the gain of `deconvolve` with its true kernel.
"""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

import torch

import kmtorch
from kmtorch import metrics
from kmtorch.evidence.criterion import Criterion, evidence
from kmtorch.kernels.given import on_grid
from kmtorch.prepare.stage import Preparation
from kmtorch.study.sets import Pair, read_pairs

LEVELS = (0, 0.3, 0.5, 0.8, 0.95, 1.001)


class Case(NamedTuple):
    confidence: float
    gain: float
    possible: float
    trusted: bool  # its status is ok or sharp
    first_gain: float  # of the first kernel, with no search and no caution
    true_preferred: bool  # to that kernel, by the criterion


def measure(pair: Pair, device: str) -> Case:
    blurred, sharp = (kmtorch.io.read(path).pixels for path in (pair.blurred, pair.sharp))
    kernel = kmtorch.io.read_kernel(pair.kernel)
    result = kmtorch.deblur(blurred[0], device=device)
    first = kmtorch.deblur(blurred[0], device=device, search=False, keep_sharp=False)
    images = blurred[0], result.image, kmtorch.deconvolve(blurred[0], kernel), first.image
    before, *after = (metrics.psnr(x.clamp(0, 1), sharp[0], aligned=True).item() for x in images)
    gain, possible, first_gain = (score - before for score in after)

    stage, size = Preparation(), len(first.kernel)
    observed = stage.observe(blurred[None], None)
    excerpt = stage.region.excerpt(observed, size, stage.survey, colour=False, measure=True)
    true = on_grid(kernel, size)
    both = torch.stack([true / true.sum(), first.kernel])[None]
    cost = Criterion()(evidence(stage.region.scene(excerpt, size), size), both)[0]
    trusted = result.status in ("ok", "sharp")
    return Case(
        float(result.confidence), gain, possible, trusted, first_gain, bool(cost[0] < cost[1])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", type=Path, nargs="+", help="folders with pairs.csv and kernels")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    cases = [measure(pair, arguments.device) for s in arguments.sets for pair in read_pairs(s)]
    confidence, gain, possible, trusted, first_gain, preferred = torch.tensor(cases).T
    share = gain / possible.clamp_min(0.1)

    print("| confidence | images | median share | mean gain | under 1 dB | harmed |")
    print("| --- " * 6 + "|")
    for low, high in itertools.pairwise(LEVELS):
        if (inside := (confidence >= low) & (confidence < high)).any():
            print(
                f"| {low} to {min(high, 1)} | {inside.sum()} | {share[inside].median():.0%} "
                f"| {gain[inside].mean():.1f} | {(gain[inside] < 1).sum()} "
                f"| {(gain[inside] < -0.1).sum()} |"
            )
    ordered, fifth = confidence[share.argsort()], len(cases) // 5
    area = ((ordered[fifth:, None] - ordered[:fifth]).sign().mean() + 1) / 2
    silent, wrong = (gain < 0.5) & (possible > 2) & (trusted > 0), first_gain < possible / 2
    print(f"\nAUC for the fifth with the least share: {area:.2f}")
    print(f"Trusted, with a gain under 0.5 dB where over 2 were possible: {silent.sum()}")
    print(
        f"Of {wrong.sum()} first kernels with under half the share, "
        f"the criterion ranks {preferred[wrong].sum():.0f} below the true one."
    )


if __name__ == "__main__":
    main()
