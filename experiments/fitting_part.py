"""The benchmark's part for fitting, held in memory. Constants are fitted on nothing else."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import kmtorch
from kmtorch import metrics, parts
from kmtorch.cli.arguments import constant
from kmtorch.study.benchmark.conditions import OWN_SIZES, Case, draw
from kmtorch.study.benchmark.scenes import photographs
from kmtorch.study.benchmark.sets import SCORING
from kmtorch.study.scoring import band_scales

BATCH_VALUES, BATCH = 400_000, 24


class Reader(parts.Score):
    """A term of no value, which keeps the last ranking: that of the winner and no blur."""

    def __call__(self, ranking: parts.Ranking) -> Tensor:
        self._last = ranking
        return ranking.kernels.new_zeros(ranking.kernels.shape[:2])


def parser(description: str | None, cases: int) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--scenes", type=Path, help="sharp photographs, for three cases in five")
    made.add_argument("--cases", type=int, default=cases, help=f"default: {cases}")
    made.add_argument("--seed", type=int, default=0)
    made.add_argument("--device", default="cpu")
    return made


def setting(text: str) -> tuple[str, Any]:
    """From NAME=VALUE."""
    name, _, value = text.partition("=")
    return name, constant(value)


def cases(arguments: argparse.Namespace, count: int, only: str | None = None) -> list[Case]:
    """Without the large and the varying blurs, which take other settings and most of the time."""
    own = arguments.scenes and photographs(arguments.scenes, "fit")
    drawn = (draw("fit", arguments.seed, n, own if n % 5 < 3 else None, only) for n in range(count))
    return [case for case in drawn if case.conditions["blur"] not in OWN_SIZES]


def batches(
    listed: Sequence[Case], device: str, most: int = BATCH
) -> Iterator[tuple[list[Case], Tensor, Tensor]]:
    """Yield cases of one shape and one kind of tones, with their blurred and their sharp images."""
    by_shape: dict[tuple[torch.Size, bool], list[Case]] = {}
    for case in listed:
        by_shape.setdefault((case.sharp.shape, case.srgb), []).append(case)
    for (shape, _), same in by_shape.items():
        count = max(1, min(most, BATCH_VALUES // shape.numel()))
        for batch in (same[start : start + count] for start in range(0, len(same), count)):
            blurred, sharp = (torch.stack([case[n] for case in batch]).to(device) for n in (1, 2))
            yield batch, blurred, sharp


def gain(restored: Tensor, blurred: Tensor, sharp: Tensor) -> Tensor:
    """In dB, as the benchmark takes it."""
    rules, unit = SCORING["usual"]._asdict(), band_scales(sharp)
    after, before = (
        metrics.psnr(*metrics.align(images.nan_to_num().clamp(0, 1) / unit, sharp / unit, **rules))
        for images in (restored, blurred)
    )
    return (after - before).float().cpu()


def gains(listed: Sequence[Case], settings: dict[str, Any], device: str) -> Tensor:
    """The default method's under `settings`, in the order of the cases."""
    found = {}
    for batch, blurred, sharp in batches(listed, device):
        each = gain(
            kmtorch.deblur(blurred, **{"linear": batch[0].srgb} | settings).image, blurred, sharp
        )
        found |= dict(zip(map(id, batch), each, strict=True))
    return torch.stack([found[id(case)] for case in listed])
