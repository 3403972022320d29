"""Scan lines that are offset from each other, as under bidirectional scanning or interlacing.

Their comb lies at the highest frequency across the lines, where a blurred scene has nothing. A
kernel would take it in, so it is set aside, and added to the result as it was.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.config.constants import Ratio

SIDE, LEAST_SIDE = 256, 32  # px, of the middle that is read
TAPS = {0: 16 / 32, 1: -9 / 32, 3: 1 / 32}  # by their distance: the upper half of the band


@dataclass(frozen=True)
class Combing:
    rise: Ratio = 3.0  # of the power at the highest frequencies, over that well below them

    def __call__(self, images: Tensor) -> Tensor | None:
        """Return the comb of `images` (B, C, H, W), or None if none of them has any."""
        if min(images.shape[-2:]) < LEAST_SIDE:
            return None
        down, across = (slice(max(0, n - SIDE) // 2, (n + SIDE) // 2) for n in images.shape[-2:])
        middle = images.detach()[..., down, across].mean(1)
        combed = torch.stack([self._is_combed(middle), self._is_combed(middle.mT)])
        comb = None
        for dim, own, some in zip((-1, -2), combed, combed.any(1).tolist(), strict=True):
            if some:
                part = _upper_band(images if comb is None else images - comb, dim)
                comb = part * own[:, None, None, None] + (0 if comb is None else comb)
        return comb

    def _is_combed(self, grey: Tensor) -> Tensor:
        """Return which images (B,) alternate along their last axis."""
        steps = grey.diff().nan_to_num(0, 0, 0)
        steps = steps / (steps.abs().amax((1, 2), keepdim=True) + 1e-30)
        length = steps.shape[-1]
        window = torch.hann_window(length, device=grey.device, dtype=grey.dtype)
        power = torch.fft.rfft(steps * window).abs().square().mean(1)
        top, below = power[:, length * 9 // 20 :], power[:, length // 4 : length * 3 // 8]
        # The differences raise the first by about a half over the second.
        return top.mean(1) > 1.5 * self.rise * below.mean(1) + 1e-9


def _upper_band(images: Tensor, dim: int) -> Tensor:
    last = images.shape[dim] - 1
    index = torch.arange(last + 1, device=images.device)
    terms = (
        tap * images.index_select(dim, last - (last - (index + offset).abs()).abs())
        for distance, tap in TAPS.items()
        for offset in {distance, -distance}
    )
    return sum(terms, start=torch.zeros_like(images)).nan_to_num(0, 0, 0)
