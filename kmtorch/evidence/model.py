"""All that a blurred image says of a kernel. The selection, the verdict and the last pass read it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count
from kmtorch.evidence.gradients import tapered_gradients
from kmtorch.evidence.periodogram import periodogram
from kmtorch.evidence.sparsity import Sparsity
from kmtorch.evidence.spectrum import SpectrumFit, SpectrumModel
from kmtorch.kernels.shapes import gyration, rim_light, with_impulse
from kmtorch.prepare.scene import Scene

SAMPLED_FRAMES = 4  # of a burst


class Evidence(NamedTuple):
    """Each is (B, n), for n kernels of every image."""

    misfit: Tensor  # log of what the kernel leaves of the power spectrum; see `SpectrumFit`
    unexplained: Tensor  # the same, less that of no blur
    floor: Tensor  # log of the noise's variance, plus what is left at the kernel's zeros
    handedness: Tensor  # how much sparser the restored gradients are than under its mirror image
    rim: Tensor  # the share of the kernel's light on the rim of its grid
    freedom: Tensor  # its radius over the image's side: how much of the scene it could have fitted
    radius: Tensor  # log of the blur's, as the noise model reads it without any kernel
    excess: Tensor  # log of how much the noise was smoothed; see `Spectrum`
    simple: Tensor  # 1 for a model of a handful of parameters, and else 0


@dataclass(frozen=True)
class EvidenceModel:
    spectrum: SpectrumModel = SpectrumModel()
    sparsity: Sparsity = Sparsity()
    window: Count | None = None  # kernel sizes: only a square of this side in the middle is read

    @torch.no_grad()
    def __call__(self, scene: Scene, kernels: Tensor, simple: int = 0) -> Evidence:
        """`kernels` is (B, n, T, h, w), and the last `simple` of those n have few parameters.

        A burst's evidence is the mean over some of its frames.
        """
        scene, kernels = self._sample(scene, kernels)
        count, size = kernels.shape[1], max(kernels.shape[-2:])
        gradients = tapered_gradients(scene, size)
        data = periodogram(gradients, size)
        fit = self.spectrum(data, with_impulse(kernels))
        both = self.sparsity(gradients, torch.cat([kernels, kernels.flip(-2, -1)], 1))
        read = scene.spectrum.radius, scene.spectrum.excess
        radius, excess = (
            part.flatten(1).log().repeat_interleave(scene.frames.shape[1], 0) for part in read
        )
        each = Evidence(
            misfit=fit.misfit[:, :-1].log(),
            unexplained=(fit.misfit[:, :-1] / fit.misfit[:, -1:]).log(),
            floor=fit.floor[:, :-1].log(),
            handedness=both[:, count:] - both[:, :count],
            rim=rim_light(kernels).clamp_min(0),
            freedom=gyration(kernels) / ops.total(gradients.window)[:, 0].sqrt(),
            radius=radius,
            excess=excess,
            simple=(torch.arange(count, device=excess.device) >= count - simple).to(excess.dtype),
        )
        table = torch.stack(torch.broadcast_tensors(*each))
        return Evidence(*table.unflatten(1, scene.frames.shape[:2]).mean(2))

    @torch.no_grad()
    def fit(self, scene: Scene, kernels: Tensor) -> SpectrumFit:
        """The spectrum's part alone, with a row for each image and sampled frame."""
        scene, kernels = self._sample(scene, kernels)
        size = max(kernels.shape[-2:])
        return self.spectrum(periodogram(tapered_gradients(scene, size), size), kernels)

    def floor(self, scene: Scene, kernels: Tensor) -> Tensor:
        """That part (B, n) of the evidence, which is all that a known kernel needs."""
        return self.fit(scene, kernels).floor.log().unflatten(0, (len(scene.frames), -1)).mean(1)

    def _sample(self, scene: Scene, kernels: Tensor) -> tuple[Scene, Tensor]:
        """With kernels (B·T, n, h, w)."""
        frames, trust = scene.frames[:, :SAMPLED_FRAMES], scene.trust
        if self.window:
            side = self.window * max(kernels.shape[-2:])
            down, across = (slice(max(0, n - side) // 2, (n + side) // 2) for n in trust.shape[-2:])
            frames, trust = frames[..., down, across], trust[..., down, across]
        kernels = kernels[:, :, :SAMPLED_FRAMES].transpose(1, 2).flatten(0, 1)
        return scene._replace(frames=frames, trust=trust), kernels
