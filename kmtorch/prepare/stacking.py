"""A long recording as a few averages, so that memory does not grow with its length."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count
from kmtorch.prepare.culling import Choice, Stream
from kmtorch.prepare.flow import Flow, reduced
from kmtorch.prepare.repair import HotPixels, mended, scaled
from kmtorch.prepare.statistics import Statistics, StatisticsEstimator
from kmtorch.prepare.warp import LEAST_SIDE, unwarped

# Pixels × channels in all stacks bound the solver's memory, down to the least number of them.
STACK_VALUES, LEAST_STACKS = 24_000_000, 4


@dataclass(frozen=True)
class Stacking:
    """Frames of like sharpness are aligned and averaged, and each average gets a kernel."""

    most: Count = 24  # stacks

    def count(self, frame: Tensor, frames: int) -> int:
        return min(frames, self.most, max(LEAST_STACKS, STACK_VALUES // frame.numel()))

    def __call__(
        self,
        stream: Stream,
        choice: Choice,
        flow: Flow | None,
        estimator: StatisticsEstimator,
        hot: HotPixels | None,
    ) -> Tensor:
        """(T, C, H, W). Frames that are few enough come back as they are, in their own order."""
        used = set(choice.used)
        first = next(frame for index, frame in enumerate(stream()) if index in used)
        count = self.count(first, len(used))
        if count == len(used):
            return torch.stack([frame for index, frame in enumerate(stream()) if index in used])

        stats = estimator(first[None, None])
        sums, weights = first.new_zeros(2, count, *first.shape)
        reference = None
        if flow and min(first.shape[-2:]) >= LEAST_SIDE:
            for _, values, known in _aligned(stream, choice, stats, hot):
                sums[0] += values[0] * (known[0] + 1e-3)
                weights[0] += known[0] + 1e-3
            reference = reduced(ops.channel_mean(sums[:1] / weights[:1]))
            sums[0] = weights[0] = 0
        # Whole pixels right and down miss the frames' mean position by this.
        rest = first.new_tensor([round(m) - m for m in reversed(_middle(choice))])[:, None, None]
        stack_of = {index: rank * count // len(used) for rank, index in enumerate(choice.used)}
        for index, values, known in _aligned(stream, choice, stats, hot):
            if flow and reference is not None:
                grey, seen = (reduced(ops.channel_mean(part)) for part in (values, known))
                found = flow(grey, -ops.window_maximum(-seen, 5), reference)
                values, known = unwarped(values, known, found + rest)
            # Unseen pixels count a little, so that no corner stays empty.
            sums[stack_of[index]] += values[0] * (known[0] + 1e-6)
            weights[stack_of[index]] += known[0] + 1e-6
        missing = (weights < 0.5) & (weights > 0.5).any(0)
        return (
            sums.div_(weights)
            .mul_(stats.scale[0])
            .add_(stats.offset[0])
            .masked_fill_(missing, torch.nan)
        )


def _middle(choice: Choice) -> list[float]:
    """The used frames' mean shift, down and right."""
    shifts = (choice.looks[index].shift for index in choice.used)
    return [statistics.fmean(axis) for axis in zip(*shifts, strict=True)]


def _aligned(
    stream: Stream, choice: Choice, stats: Statistics, hot: HotPixels | None
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Each used frame (1, C, H, W), on the 0-1 scale near their mean position, and where it is known."""
    shifts = {index: choice.looks[index].shift for index in choice.used}
    middle = [round(mean) for mean in _middle(choice)]
    for index, frame in enumerate(stream()):
        if index not in shifts:
            continue
        values, known = scaled(frame[None, None], stats)
        values = mended(values, known, hot(values, stats.variance) if hot else None)[0]
        for dim, shift, centre in zip((-2, -1), shifts[index], middle, strict=True):
            source = torch.arange(frame.shape[dim], device=frame.device) + shift - centre
            inside = source.clamp(0, len(source) - 1)
            seen = (source == inside)[:, None] if dim == -2 else source == inside
            values, known = values.index_select(dim, inside), known.index_select(dim, inside) * seen
        yield index, values[0], known[0]
