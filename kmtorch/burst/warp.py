"""Take out of each frame of a burst what the air or the camera bent, below a pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.burst.flow import REDUCTION, Flow, displaced, reduced
from kmtorch.config.constants import Share
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.misfit import Misfit
from kmtorch.observe.observation import Cause, Observation
from kmtorch.ops import fourier

LEAST_SIDE = 48  # px; a smaller frame holds a single patch of the flow


def unwarped(values: Tensor, known: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """Return frames (T, C, H, W) without gaps, and 1 or 0 for which of their pixels count."""
    return displaced(values, flow), (displaced(known, flow, beyond="zeros") > 0.6).to(known.dtype)


@dataclass(frozen=True)
class Unwarping:
    """Each frame's flow to the frames' mean. The mean flow is taken off, so straight stays straight.

    Different kernels also move edges, and there a flow would do harm. So it is applied only if it
    removes a `benefit` share of what no convolution between the frames explains.
    """

    flow: Flow = Flow()
    benefit: Share = 0.25

    def __call__(self, observed: Observation, shifts: Tensor) -> Observation | None:
        """Unwarp a single burst's frames in place, or return None if they have no warp.

        `shifts` (1, T, 2) were taken off the frames. Their mean, a fraction of a pixel, is put back.
        """
        frames, stats, covered = observed.frames, observed.stats, observed.marked(Cause.HIGHLIGHT)
        if frames.shape[1] == 1 or min(frames.shape[-2:]) < LEAST_SIDE:
            return None
        each = [observed.frame(index) for index in range(frames.shape[1])]
        small = [reduced(torch.stack(frame.values())[:, 0, 0].mean(1)) for frame in each]
        grey, known = torch.stack(small).split(1, 1)
        known = -ops.window_maximum(-known, 5)
        flow, moved = self._flow(grey, known)
        if not self._unexplained(moved, known) < (1 - self.benefit) * self._unexplained(
            grey, known
        ):
            return None

        before = frames.nanmean(1)
        flow = flow - shifts[0].to(flow.dtype).mean(0).flip(0)[:, None, None]
        for index, frame in enumerate(each):
            own, values = flow[index, None], frame.values()[0][0]
            values, seen = unwarped(values, frame.frames[0].isfinite().to(values.dtype), own)
            values = values * stats.scale[0] + stats.offset[0]
            frames[:, index] = values.masked_fill(seen == 0, torch.nan)
            if covered is not None:
                covered[:, index] = displaced(covered[:, index].to(values.dtype), own) > 0.3
        frames[:, 0] = frames[:, 0].where(frames.isfinite().any(1), before)
        return Observation(frames, stats).with_cause(Cause.HIGHLIGHT, covered)

    def _flow(self, grey: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """Return the flow and the frames as it moves them, found one at a time to bound memory."""
        mean = (grey * (known + 1e-3)).sum(0, keepdim=True) / (known + 1e-3).sum(0)
        parts = zip(grey.split(1), known.split(1), strict=True)
        flow = torch.cat([self.flow(frame, seen, mean) for frame, seen in parts])
        flow = flow - flow.mean(0)
        return flow, displaced(grey, flow, REDUCTION)

    def _unexplained(self, grey: Tensor, known: Tensor) -> Tensor:
        """Return Σ min over K of ‖K * the other frames' mean - a frame‖², on gradients."""
        size = round(2.5 * self.flow.window / REDUCTION) | 1  # as far as the flow's window reaches
        # A soft edge, since the mask itself is no convolution.
        window = torch.zeros_like(known[:1])
        window[..., size:-size, size:-size] = known.amin(0)[..., size:-size, size:-size]
        window, shape = ops.gaussian(window, size / 2), ops.canvas(grey, size, size)

        def spectrum(image: Tensor) -> Tensor:
            return fourier.forward(ops.pad(ops.gradient(ops.gaussian(image, 0.7)) * window, shape))

        every, hartley = spectrum(grey.sum(0, keepdim=True)), Hartley(size, grey)
        left = grey.new_zeros(())
        for frame in grey.split(1):
            own = spectrum(frame)
            others = every - own
            density, cross = fourier.power(others).sum(0), (others.conj() * own).sum(0)
            data = Misfit.of(hartley, density, cross, shape, None).with_ridge(1e-5)
            kernel = data.solve(torch.zeros_like(data.cross), 3 * size)
            explained = data.scale * ops.dot(kernel, 2 * data.cross - data.apply(kernel))
            left = left + fourier.parseval(fourier.power(own), shape).sum() - explained.sum()
        return left
