"""All that a blurred image says of a kernel. The selection, the verdict and the last pass read it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.constants import Count
from kmtorch.evidence.gradients import tapered_gradients
from kmtorch.evidence.periodogram import periodogram
from kmtorch.evidence.sparsity import Sparsity
from kmtorch.evidence.spectrum import SpectrumModel
from kmtorch.evidence.steepness import steepness
from kmtorch.kernels.shapes import rim_light, with_impulse
from kmtorch.prepare.scene import Scene

SAMPLED_FRAMES = 4  # of a burst


class Evidence(NamedTuple):
    """Each is (B, n), for n kernels of every image."""

    misfit: Tensor  # log of what the kernel leaves of the power spectrum; see `SpectrumFit`
    unexplained: Tensor  # the same, less that of no blur
    floor: Tensor  # log of the noise's variance, plus what is left at the kernel's zeros
    handedness: Tensor  # how much sparser the restored gradients are than under its mirror image
    rim: Tensor  # the share of the kernel's light on the rim of its grid
    spill: Tensor  # log(1 + that over a pixel's mean share)
    width: Tensor  # log of the area 1 / ‖K‖² that the kernel covers
    freedom: Tensor  # √(that area over the samples behind each value of the spectrum)
    steepness: Tensor  # of the image's edges


@dataclass(frozen=True)
class EvidenceModel:
    spectrum: SpectrumModel = SpectrumModel()
    sparsity: Sparsity = Sparsity()
    window: Count | None = None  # kernel sizes: only a square of this side in the middle is read

    @torch.no_grad()
    def __call__(self, scene: Scene, kernels: Tensor) -> Evidence:
        """`kernels` is (B, n, T, h, w). A burst's evidence is the mean over some of its frames."""
        scene, kernels = self._sample(scene, kernels)
        count, size = kernels.shape[1], max(kernels.shape[-2:])
        gradients = tapered_gradients(scene, size)
        data = periodogram(gradients, size)
        fit = self.spectrum(data, with_impulse(kernels))
        both = self.sparsity(gradients, torch.cat([kernels, kernels.flip(-2, -1)], 1))
        area, rim = 1 / kernels.square().sum((-2, -1)), rim_light(kernels).clamp_min(0)
        each = Evidence(
            misfit=fit.misfit[:, :-1].log(),
            unexplained=(fit.misfit[:, :-1] / fit.misfit[:, -1:]).log(),
            floor=fit.floor[:, :-1].log(),
            handedness=both[:, count:] - both[:, :count],
            rim=rim,
            spill=(rim * size**2).log1p(),
            width=area.log(),
            freedom=(area / data.samples).sqrt(),
            steepness=steepness(scene)[:, None],
        )
        table = torch.stack(torch.broadcast_tensors(*each))
        return Evidence(*table.unflatten(1, scene.frames.shape[:2]).mean(2))

    @torch.no_grad()
    def floor(self, scene: Scene, kernels: Tensor) -> Tensor:
        """That part (B, n) of the evidence alone, which is all that a known kernel needs."""
        scene, kernels = self._sample(scene, kernels)
        size = max(kernels.shape[-2:])
        fit = self.spectrum(periodogram(tapered_gradients(scene, size), size), kernels)
        return fit.floor.log().unflatten(0, scene.frames.shape[:2]).mean(1)

    def _sample(self, scene: Scene, kernels: Tensor) -> tuple[Scene, Tensor]:
        """With kernels (B·T, n, h, w)."""
        frames, trust = scene.frames[:, :SAMPLED_FRAMES], scene.trust
        if self.window:
            side = self.window * max(kernels.shape[-2:])
            down, across = (slice(max(0, n - side) // 2, (n + side) // 2) for n in trust.shape[-2:])
            frames, trust = frames[..., down, across], trust[..., down, across]
        kernels = kernels[:, :, :SAMPLED_FRAMES].transpose(1, 2).flatten(0, 1)
        return scene._replace(frames=frames, trust=trust), kernels
