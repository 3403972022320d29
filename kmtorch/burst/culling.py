"""Which frames of a burst show the scene, where, and how sharply. Only a batch is held at a time."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.burst.pose import Pose, Reference, about_their_mean
from kmtorch.config.constants import Positive, Ratio, Share
from kmtorch.observe.repair import fill
from kmtorch.ops import fourier

Stream = Callable[[], Iterable[Tensor]]  # each call goes through the frames anew, as (n, C, H, W)
BLANK, ELSEWHERE = "blank", "the scene is not in it"
FAINT, BRIGHT = "far fainter than the rest", "far brighter than the rest"
BATCH_VALUES = 1_500_000  # pixels × channels
SAMPLES = 6  # frames at least compete to be the typical one; twice as many are held in memory
EMPTY = 4  # times the noise's: with less energy in its coarse edges, a frame shows nothing


def in_batches(frames: Iterable[Tensor]) -> Iterator[Tensor]:
    """Yield frames (C, H, W) in batches."""
    frames = iter(frames)
    for first in frames:
        yield torch.stack([first, *itertools.islice(frames, BATCH_VALUES // first.numel())])


class Look(NamedTuple):
    """One frame, against a typical one."""

    contrast: float  # its standard deviation; 0 for a blank frame
    sharpness: float
    structure: float  # its coarse edges' energy, over the noise's
    match: float  # the correlation of their detail, in the best pose
    angle: float
    down: float
    right: float


class Choice(NamedTuple):
    looks: list[Look]
    used: list[int]  # sharpest first
    left_out: dict[int, str]  # the bad frames, with the cause

    def poses(self) -> Pose:
        """Return the used frames' poses in their own order, on the CPU and in whole pixels."""
        table = torch.tensor([self.looks[index][-3:] for index in sorted(self.used)], device="cpu")
        return about_their_mean(Pose(table[:, 0], table[:, 1:].round()))


class _Edges(NamedTuple):
    figures: Tensor  # (n, 3): contrast, sharpness and structure
    detail: Tensor  # (n, 1, h, w): band-passed, and binned by `cell`
    cell: int


@dataclass(frozen=True)
class Culling:
    """Sharpness is the edges' energy at a fine scale, less the noise's, over that at a coarse one.

    It is scaled by the share of the scene that the frame shows, so a planet that is cut ranks lower.
    """

    fine: Positive = 1.5  # px, a Gaussian's σ
    coarse: Positive = 4.0  # frames are matched at this scale too
    least_match: Share = 0.6  # of the upper quartile's
    unrelated: Share = 0.33  # other scenes match by up to 0.25, and the longest shakes by over 0.4
    exposure: Ratio = 1.7  # the most that a frame's contrast may differ from the median

    def __call__(self, stream: Stream, best: Callable[[int], int]) -> Choice:
        """Rank the frames, and keep as many of the good ones as `best` says."""
        reference, looks = Reference(self._typical(stream())), list[Look]()
        for frames in stream():
            figures, detail, cell = self._edges(frames)
            pose, likeness, seen = reference(detail)
            figures[:, 1] *= seen
            rows = torch.cat(
                [figures, likeness[:, None], pose.angle[:, None], cell * pose.shift], 1
            )
            looks += map(Look._make, rows.nan_to_num(0).tolist())
        left_out = dict(sorted(self._faults(looks)))
        if len(left_out) == len(looks):  # then the result's status says that there is no scene
            left_out = {}
        good = (index for index in range(len(looks)) if index not in left_out)
        ranked = sorted(good, key=lambda index: -looks[index].sharpness)
        # A slight tilt may be the air's warp. The flow takes either out, and resamples only once.
        tilts = [math.remainder(look.angle, math.pi) for look in looks]
        if max(abs(tilts[index]) for index in ranked) * max(frames.shape[-2:]) / 2 < self.coarse:
            looks = [
                look._replace(angle=look.angle - t) for look, t in zip(looks, tilts, strict=True)
            ]
        return Choice(looks, ranked[: best(len(ranked))], left_out)

    def _edges(self, frames: Tensor) -> _Edges:
        grey = frames.mean(1, keepdim=True)
        finite = grey.isfinite()
        grey = grey.where(finite, 0)
        # The peak first, since the squares of tiny or huge units would not fit.
        peak = grey.abs().amax((2, 3), keepdim=True) + torch.finfo(grey.dtype).tiny
        grey = grey / peak if finite.all() else fill(grey / peak, finite.to(grey.dtype))
        # Tapered, or the place where the border cuts an edge would pass for a sharp one.
        slopes, shape = ops.gradient(grey)[..., :-1, :-1], ops.canvas(grey, 0, 0)
        slopes = slopes * ops.taper(slopes, 2 * self.coarse)
        power = fourier.power(fourier.forward(ops.pad(slopes, shape))).sum(0)
        laplacian = fourier.laplacian(shape, grey)
        fine, coarse = (
            (-(s**2) * laplacian).clamp_min(-30).exp() for s in (self.fine, self.coarse)
        )
        noise = laplacian * (
            ops.total(power * (laplacian > 5)) / (laplacian * (laplacian > 5)).sum()
        )
        energy = ops.total(power * coarse) + 1e-30
        varies = grey.amax((2, 3), keepdim=True) - grey.amin((2, 3), keepdim=True) > 1e-6
        figures = (
            grey.std((2, 3), keepdim=True) * peak * varies,
            ops.total((power - noise) * fine) / energy,
            varies * energy / (ops.total(noise * coarse) + 1e-6 * energy),
        )
        cell = 2 if min(grey.shape[-2:]) >= 64 else 1
        smooth = ops.gaussian(ops.block_mean(grey, cell), 0.6 * self.coarse / cell)
        detail = smooth - ops.gaussian(smooth, 1.5 * self.coarse / cell)
        return _Edges(torch.cat(figures, 1).flatten(1), detail, cell)

    def _typical(self, batches: Iterable[Tensor]) -> Tensor:
        """Return the detail of the frame that matches best, among some that show the scene."""
        sample: list[Tensor] = []
        stride, count, first = 1, 0, None
        for frames in batches:
            figures, details, _ = self._edges(frames)
            first = details[:1].clone() if first is None else first
            for structure, detail in zip(figures[:, 2].tolist(), details, strict=True):
                if structure > EMPTY and count % stride == 0:
                    sample.append(detail.clone())
                count += structure > EMPTY
                if len(sample) == 2 * SAMPLES:
                    sample, stride = sample[::2], 2 * stride
        if not sample:
            assert first is not None
            return first
        details = torch.stack(sample)
        votes = torch.stack(
            [Reference(one).correlation(details)[0].sum() for one in details.split(1)]
        )
        return details[votes.argmax()][None]

    def _faults(self, looks: Sequence[Look]) -> Iterator[tuple[int, str]]:
        lit = {index: look for index, look in enumerate(looks) if look.contrast > 0}
        yield from ((index, BLANK) for index in range(len(looks)) if index not in lit)
        if shown := {index: look for index, look in lit.items() if look.structure > EMPTY}:
            yield from ((index, ELSEWHERE) for index in lit if index not in shown)
            lit = shown
        related = {index: look for index, look in lit.items() if look.match >= self.unrelated}
        if shown and related:
            yield from ((index, ELSEWHERE) for index in lit if index not in related)
            lit = related
        if len(lit) < 3:  # two frames cannot outvote each other
            return
        others = sorted(look.match for look in lit.values())[:-1]
        level = self.least_match * others[math.ceil(0.75 * (len(others) - 1))]
        usual = statistics.median(look.contrast for look in lit.values() if look.match >= level)
        for index, look in lit.items():
            if look.match < level:
                yield index, ELSEWHERE
            elif not 1 / self.exposure < look.contrast / usual < self.exposure:
                yield index, FAINT if look.contrast < usual else BRIGHT
