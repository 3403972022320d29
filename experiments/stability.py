"""How far rounding moves a result: a batch, against each of its images alone and one bit fainter.

    python -m experiments.stability SET_DIR

Without a set it takes blurred cases from the benchmark's part for judging.
"""

import argparse
from collections.abc import Sequence
from itertools import count, islice
from pathlib import Path

import torch
from torch import Tensor

import kmtorch
from kmtorch import io, metrics
from kmtorch.kernels.given import on_grid
from kmtorch.study.benchmark.conditions import OWN_SIZES, draw
from kmtorch.study.sets import read_pairs

FAINTER = 1 - 3e-7
MOVED = 0.1  # dB


def changes(
    pairs: Sequence[tuple[Tensor, Tensor]], method: str = "mixture", device: str = "cpu"
) -> tuple[Tensor, Tensor]:
    """Return the relative change of each kernel, and the change of each PSNR in dB."""
    together = kmtorch.deblur([blurred for blurred, _ in pairs], method, device=device)
    rows = []
    for first, (blurred, sharp) in zip(together, pairs, strict=True):
        second = kmtorch.deblur(blurred * FAINTER, method, device=device)
        side = max(len(first.kernel), len(second.kernel))
        a, b = (on_grid(result.kernel, side) for result in (first, second))
        one, other = (
            metrics.psnr(r.image.clamp(0, 1), sharp, aligned=True) for r in (first, second)
        )
        rows.append([(a - b).norm() / a.norm(), (one - other).abs()])
    kernels, scores = torch.tensor(rows).T
    return kernels, scores


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", type=Path, nargs="?", help="a folder with pairs.csv")
    parser.add_argument("--cases", type=int, default=60, help="at most (default: 60)")
    parser.add_argument("--method", default="mixture")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if arguments.set:
        listed = read_pairs(arguments.set)[: arguments.cases]
        pairs = [(io.read(p.blurred).pixels[0], io.read(p.sharp).pixels[0]) for p in listed]
    else:
        drawn = (draw("judge", 0, index) for index in count())
        usual = (case for case in drawn if case.conditions["blur"] not in ("none", *OWN_SIZES))
        pairs = [(case.blurred, case.sharp) for case in islice(usual, arguments.cases)]
    kernels, scores = changes(pairs, arguments.method, arguments.device)
    print(f"{len(pairs)} images")
    print(f"the kernel's median change: {100 * kernels.median():.3f} %")
    print(f"results that move by over {MOVED} dB: {(scores > MOVED).sum()}")
    print(f"the largest move: {scores.max():.3f} dB")


if __name__ == "__main__":
    main()
