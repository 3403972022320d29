"""An image that was enlarged, as by a digital zoom, looks blurred but has nothing to restore.

Interpolation smooths more between the sensor's pixels than on them. So the size of the second
differences rises and falls with the period of those pixels, along both axes.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Positive
from kmtorch.ops import fourier

STRIPS = 16  # across the axis; their own transform allows for a slightly turned grid
JPEG_BLOCK = 8  # px; compression leaves periods that divide this
LONGEST_PERIOD = 4  # px; the scene's own patterns rule beyond it


def _peaks(images: Tensor, length: int) -> Tensor:
    """Return the log of how far each frequency along the rows stands out, (B, length // 2 + 1)."""
    size = images.diff(2, -1).abs()
    height = size.shape[1] // STRIPS
    strips = size[:, : STRIPS * height].unflatten(1, (STRIPS, height)).mean(2)
    taper = torch.hann_window(strips.shape[2], device=images.device, dtype=images.dtype)
    strips = (strips - strips.mean(2, keepdim=True)) * taper
    power = (fourier.power(fourier.forward(ops.pad(strips, (STRIPS, length)))) + 1e-20).log()
    side = length // 12 | 1
    usual = functional.pad(power.mean(1, keepdim=True), (side // 2, side // 2), "reflect")
    return power.amax(1) - usual[:, 0].unfold(1, side, 1).mean(2)


@dataclass(frozen=True)
class Enlargement:
    prominence: Positive = 3.5  # of the period's peak; chance gives about 2.3

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        """Return the period (B,) in pixels of images (B, H, W), or 0 where they have none."""
        if min(images.shape[1:]) < 2 * STRIPS:
            return images.new_zeros(len(images))
        length = ops.good_length(2 * max(images.shape[1:]))
        peaks = _peaks(images, length).minimum(_peaks(images.mT, length))
        cycles = torch.fft.rfftfreq(length, device=images.device, dtype=images.dtype)
        off_blocks = (cycles * JPEG_BLOCK - (cycles * JPEG_BLOCK).round()).abs() / JPEG_BLOCK
        clear = (off_blocks > 2 / min(images.shape[1:])) & (cycles > 1 / LONGEST_PERIOD)
        height, place = (peaks * clear).max(1)
        return (1 / cycles[place]).where(height > self.prominence, 0)
