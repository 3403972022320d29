"""What an image says of one kernel. The judge and the last pass use it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.constants import Count
from kmtorch.evidence.criterion import Evidence, Sparsity, evidence
from kmtorch.evidence.spectrum import SpectrumModel
from kmtorch.kernels.shapes import with_impulse
from kmtorch.prepare.scene import Scene

SAMPLED_FRAMES = 4  # of a burst


class Reading(NamedTuple):
    """Each is (B,), on the scene's scale."""

    misfit: Tensor  # between the spectrum and the kernel's; see `SpectrumFit`
    unblurred: Tensor  # the same, if there were no blur
    sparsity: Tensor  # of the deconvolved gradients; lower is sparser
    mirrored: Tensor  # the same under the kernel's mirror image
    floor: Tensor  # a variance: the noise's, plus what the kernel leaves at its own zeros
    noise: Tensor  # the first of those alone
    samples: Tensor  # behind each of the spectrum's values; with few, even the true kernel misfits

    @property
    def left(self) -> Tensor:
        """The share of the misfit that the kernel leaves."""
        return self.misfit / self.unblurred


@dataclass(frozen=True)
class Reader:
    spectrum: SpectrumModel = SpectrumModel()
    sparsity: Sparsity = Sparsity()
    side: Count = 2048  # px; of a larger scene only the middle is read
    kernels: Count = 5  # but at least this many kernel sizes

    def __call__(self, scene: Scene, kernel: Tensor) -> Reading:
        """`kernel` is (B, T, h, w)."""
        size = max(kernel.shape[-2:])
        side = max(self.side, self.kernels * size)
        down, across = (
            slice(max(0, n - side) // 2, (n + side) // 2) for n in scene.trust.shape[-2:]
        )
        frames, trust = (
            scene.frames[:, :SAMPLED_FRAMES, :, down, across],
            scene.trust[..., down, across],
        )
        data = evidence(scene._replace(frames=frames, trust=trust), size)
        each = self.of(data, kernel[:, :SAMPLED_FRAMES].flatten(0, 1))
        return Reading(*(part.view(len(kernel), -1).mean(1) for part in each))

    @torch.no_grad()
    def of(self, data: Evidence, kernel: Tensor) -> Reading:
        """Per row of `data`, for kernels (R, h, w)."""
        misfit, floor, _ = self.spectrum(data.periodogram, with_impulse(kernel[:, None]))
        sparsity = self.sparsity(data.slopes, torch.stack([kernel, kernel.flip(1, 2)], 1))
        return Reading(
            misfit[:, 0],
            misfit[:, 1],
            sparsity[:, 0],
            sparsity[:, 1],
            floor[:, 0],
            data.slopes.variance[:, 0],
            data.periodogram.samples[:, 0],
        )
