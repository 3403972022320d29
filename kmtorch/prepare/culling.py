"""Which frames of a burst show the scene, and how sharply. Only one frame is held at a time."""

import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Ratio, Share
from kmtorch.ops import fourier
from kmtorch.prepare.repair import fill

Stream = Callable[[], Iterable[Tensor]]  # each call goes through the frames (C, H, W) anew
BLANK, ELSEWHERE = "blank", "the scene is not in it"
FAINT, BRIGHT = "far fainter than the rest", "far brighter than the rest"


SAMPLES = 6  # frames at least compete to be the typical one; twice as many are held in memory


class Look(NamedTuple):
    """One frame, against a typical one."""

    contrast: float  # its standard deviation; 0 for a blank frame
    sharpness: float
    match: float  # the correlation of their edges, at the best shift
    shift: tuple[int, int]  # down and right


class Choice(NamedTuple):
    looks: list[Look]
    used: list[int]  # sharpest first
    left_out: dict[int, str]  # the bad frames, with the cause


class _Edges(NamedTuple):
    contrast: Tensor
    sharpness: Tensor
    spectrum: Tensor  # (2, H, W'), of the smoothed gradients, with unit energy
    shape: ops.Shape


@dataclass(frozen=True)
class Culling:
    """Sharpness is the edges' energy at a fine scale, less the noise's, over that at a coarse one."""

    fine: Positive = 1.5  # px, a Gaussian's σ
    coarse: Positive = 4.0  # frames are matched at this scale too
    least_match: Share = 0.6  # of the upper quartile's
    exposure: Ratio = 1.7  # the most that a frame's contrast may differ from the median

    def __call__(self, stream: Stream, best: Callable[[int], int]) -> Choice:
        """`best` says how many of so many good frames to keep."""
        typical = self._typical(stream())
        looks = [self._look(self._edges(frame), typical) for frame in stream()]
        left_out = dict(sorted(self._faults(looks)))
        if len(left_out) == len(looks):  # then the result's status says that there is no scene
            left_out = {}
        good = (index for index in range(len(looks)) if index not in left_out)
        ranked = sorted(good, key=lambda index: -looks[index].sharpness)
        return Choice(looks, ranked[: best(len(ranked))], left_out)

    def _edges(self, frame: Tensor) -> _Edges:
        grey = frame.mean(0, keepdim=True)
        finite = grey.isfinite()
        grey = grey.where(finite, 0)
        # The peak first, since the squares of tiny or huge units would not fit.
        peak = grey.abs().amax() + torch.finfo(grey.dtype).tiny
        grey = (grey / peak if finite.all() else fill(grey / peak, finite.to(grey.dtype)))[0]
        shape = ops.canvas(grey, 0, 0)
        spectrum = fourier.forward(ops.pad(ops.gradient(grey)[:, :-1, :-1], shape))
        power, laplacian = fourier.power(spectrum).sum(0), fourier.laplacian(shape, grey)
        fine, coarse = (
            (-(s**2) * laplacian).clamp_min(-30).exp() for s in (self.fine, self.coarse)
        )
        noise = (power * (laplacian > 5)).sum() / (laplacian * (laplacian > 5)).sum()
        sharpness = ((power - noise * laplacian) * fine).sum() / ((power * coarse).sum() + 1e-30)
        unit = (coarse / (fourier.parseval(power * coarse, shape) + 1e-30)).sqrt()
        varies = grey.amax() - grey.amin() > 1e-6
        return _Edges(grey.std() * peak * varies, sharpness, spectrum * unit, shape)

    def _look(self, edges: _Edges, typical: _Edges) -> Look:
        rows, columns = edges.shape
        matches = fourier.inverse((edges.spectrum * typical.spectrum.conj()).sum(0), edges.shape)
        match, place = matches.flatten().max(0)
        down, across = divmod(int(place), columns)
        shift = (
            (down + rows // 2) % rows - rows // 2,
            (across + columns // 2) % columns - columns // 2,
        )
        contrast, sharpness, likeness = torch.stack(
            [edges.contrast, edges.sharpness, match]
        ).tolist()
        return Look(contrast, sharpness, likeness, shift)

    def _typical(self, frames: Iterable[Tensor]) -> _Edges:
        """Of evenly spread frames, the one that matches the others best."""
        sample: list[Tensor] = []
        stride = 1
        for index, frame in enumerate(frames):
            if index % stride == 0:
                sample.append(frame.mean(0, keepdim=True))
            if len(sample) == 2 * SAMPLES:
                sample, stride = sample[::2], 2 * stride
        edges = [self._edges(frame) for frame in sample]
        return max(edges, key=lambda one: sum(self._look(other, one).match for other in edges))

    def _faults(self, looks: Sequence[Look]) -> Iterator[tuple[int, str]]:
        lit = {index: look for index, look in enumerate(looks) if look.contrast > 0}
        yield from ((index, BLANK) for index in range(len(looks)) if index not in lit)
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
