"""A long recording as a few averages, so that memory does not grow with its length."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.burst.culling import Choice, Stream, in_batches
from kmtorch.burst.flow import Flow, reduced
from kmtorch.burst.pose import Pose, posed
from kmtorch.burst.warp import LEAST_SIDE, unwarped
from kmtorch.config.constants import Count
from kmtorch.observe.repair import HotPixels, fill, mended, scaled
from kmtorch.observe.statistics import Statistics, StatisticsEstimator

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
        """Return the stacks (T, C, H, W), or the frames themselves if they are few enough."""
        first = next(_used(stream, choice))[1][0]
        count = self.count(first, len(choice.used))
        if count == len(choice.used):
            return in_pose(torch.cat([frames for _, frames in _used(stream, choice)]), choice)[0]

        stats, poses = estimator(first[None, None]), choice.poses()
        reference = None
        if flow and min(first.shape[-2:]) >= LEAST_SIDE:
            total = weight = torch.zeros_like(first)
            for _, values, known in _aligned(stream, choice, stats, hot):
                total = total + (values * (known + 1e-3)).sum(0)
                weight = weight + (known + 1e-3).sum(0)
            reference = reduced(ops.channel_mean(total / weight)[None])
        # Whole pixels right and down miss the frames' mean position by this.
        rest = -poses.shift.mean(0).flip(0).to(first)[:, None, None] * (poses.angle == 0).all()
        ranks = torch.tensor(
            choice.used, device="cpu"
        ).argsort()  # of the frames in their own order
        members = ranks * count // len(ranks) == torch.arange(count, device="cpu")[:, None]
        members, (sums, weights) = members.to(first), first.new_zeros(2, count, first.numel())
        for rows, values, known in _aligned(stream, choice, stats, hot):
            if flow and reference is not None:
                grey, seen = (reduced(ops.channel_mean(part)) for part in (values, known))
                found = flow(grey, -ops.window_maximum(-seen, 5), reference)
                values, known = unwarped(values, known, found + rest)
            # Unseen pixels count a little, so that no corner stays empty.
            sums += ops.matmul(members[:, rows], (values * (known + 1e-6)).flatten(1))
            weights += ops.matmul(members[:, rows], (known + 1e-6).flatten(1))
        missing = (weights < 0.5) & (weights > 0.5).any(0)
        stacks = sums.div_(weights).masked_fill_(missing, torch.nan).view(count, *first.shape)
        return stacks.mul_(stats.scale[0]).add_(stats.offset[0])


def in_pose(frames: Tensor, choice: Choice) -> tuple[Tensor, Tensor]:
    """Return the used frames (T, C, H, W) brought near each other, and their shifts (T, 2).

    Where they lie near each other anyway, they are left to `registered`.
    """
    poses = choice.poses()
    if not poses.angle.any() and poses.shift.abs().max() < min(frames.shape[-2:]) / 12:
        return frames, torch.zeros_like(poses.shift, dtype=torch.int64)
    known = frames.isfinite().to(frames.dtype)
    moved, seen = _posed(fill(frames.nan_to_num(0, 0, 0), known), known, poses, slice(None))
    # A corner that no frame covers keeps their nearest pixels.
    missing = (seen == 0) & ((seen > 0).any(0) | (known == 0).all(0))
    return moved.masked_fill_(missing, torch.nan), poses.shift.round().long()


def _posed(values: Tensor, known: Tensor, poses: Pose, rows: slice) -> tuple[Tensor, Tensor]:
    mode = "bicubic" if (poses.angle.sin().abs() > 1e-5).any() else "nearest"
    own = Pose(*(part[rows].to(values) for part in poses))
    seen, covered = posed(known, own, "nearest")
    # Within the frames' range, so that what was clipped still looks so.
    return posed(values, own, mode)[0].clamp(values.amin(), values.amax()), seen * covered


def _used(stream: Stream, choice: Choice) -> Iterator[tuple[slice, Tensor]]:
    """Yield the used frames in their own order, in batches, each with its place among them."""
    used, start = set(choice.used), 0
    every = (frame for frames in stream() for frame in frames)
    # Copies, or each would keep its whole batch in memory.
    for frames in in_batches(frame.clone() for index, frame in enumerate(every) if index in used):
        yield slice(start, start + len(frames)), frames
        start += len(frames)


def _aligned(
    stream: Stream, choice: Choice, stats: Statistics, hot: HotPixels | None
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield the used frames on the 0-1 scale and near their mean pose, with their known pixels."""
    poses = choice.poses()
    for rows, frames in _used(stream, choice):
        values, known = scaled(frames[None], stats)
        values = mended(values, known, hot(values, stats.variance) if hot else None)[0]
        yield rows, *_posed(values[0], known[0], poses, rows)
