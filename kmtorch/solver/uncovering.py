"""Solve without an image's overlays, and put them back as they were."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.prepare.stage import Preparation

T = TypeVar("T")


def groups(choices: Sequence[T]) -> Iterator[tuple[T, list[int]]]:
    """Each distinct choice, with the rows that made it."""
    for first, choice in enumerate(choices):
        if choices.index(choice) == first:
            yield choice, [row for row, other in enumerate(choices) if other == choice]


class Uncovered(NamedTuple):
    rows: list[int]
    frames: Tensor  # without bars, and NaN under stamps
    covered: Callable[[Tensor], Tensor]  # puts both back on a restoration (B, C, H, W)
    corner: tuple[int, int]  # where the first pixel without bars lies


def uncovered(frames: Tensor, stage: Preparation, least_side: int) -> Iterator[Uncovered]:
    """Frames (B, T, C, H, W), in groups that have the same bars. A burst's are its first frame's."""
    # What only that frame lacks is no bar, and must not come back as a gap.
    first = reduce(lambda seen, frame: seen.where(seen.isfinite(), frame), frames.unbind(1))
    whole, grey = (0, 0, 0, 0), ops.channel_mean(first.detach())
    height, width = frames.shape[-2:]
    boxes = stage.bars(grey) if stage.bars else [whole] * len(frames)
    boxes = [
        b if min(height - b[0] - b[1], width - b[2] - b[3]) >= least_side else whole for b in boxes
    ]
    for (top, bottom, left, right), rows in groups(boxes):
        inside = ..., slice(top, height - bottom), slice(left, width - right)
        every = len(rows) == len(frames)
        own, own_first, own_grey = (part if every else part[rows] for part in (frames, first, grey))
        stamps = stage.stamps(own_grey[inside]) if stage.stamps else None
        bare = (
            own[inside] if stamps is None else own[inside].masked_fill(stamps[:, None], torch.nan)
        )
        yield Uncovered(rows, bare, partial(_covered, own_first, inside, stamps), (top, left))


def _covered(
    given: Tensor, inside: tuple[Any, ...], stamps: Tensor | None, image: Tensor
) -> Tensor:
    image = image if stamps is None else given[inside].where(stamps, image)
    if image.shape == given.shape:
        return image
    framed = given.clone()
    framed[inside] = image
    return framed
