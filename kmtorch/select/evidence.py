"""All that a blurred image says of a kernel. The selection, the verdict and the last pass read it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.config.constants import Count
from kmtorch.kernels.shapes import gyration, rim_light, with_impulse
from kmtorch.observe.scene import Scene
from kmtorch.ops.graphs import replayable
from kmtorch.select.edges import edge_figures
from kmtorch.select.gradients import tapered_gradients
from kmtorch.select.periodogram import Periodogram, periodogram
from kmtorch.select.sparsity import Sparsity
from kmtorch.select.spectrum import SpectrumModel

SAMPLED_FRAMES = 4  # of a burst


class Evidence(NamedTuple):
    """The evidence holds figures (B, n) on n kernels of every image."""

    misfit: Tensor  # log of what the kernel leaves of the power spectrum; see `SpectrumFit`
    unexplained: Tensor  # the same, less that of no blur
    floor: Tensor  # log of the noise's variance, plus what is left at the kernel's zeros
    handedness: Tensor  # how much sparser the restored gradients are than under its mirror image
    rim: Tensor  # the share of the kernel's light on the rim of its grid
    freedom: Tensor  # its radius over the image's side: how much of the scene it could have fitted
    radius: Tensor  # log of the blur's, as the noise model reads it without any kernel
    excess: Tensor  # log of how much the noise was smoothed; see `Spectrum`
    simple: Tensor  # 1 for a model of a handful of parameters, and else 0


def _rows(kernels: Tensor) -> Tensor:
    """Return the sampled frames' kernels as (B·T, n, h, w), from (B, n, T, h, w)."""
    return kernels[:, :, :SAMPLED_FRAMES].transpose(1, 2).flatten(0, 1)


@dataclass(frozen=True)
class EvidenceModel:
    spectrum: SpectrumModel = SpectrumModel()
    sparsity: Sparsity = Sparsity()
    window: Count | None = None  # kernel sizes: only a square of this side in the middle is read

    @torch.no_grad()
    def __call__(self, scene: Scene, kernels: Tensor, simple: int = 0) -> Evidence:
        """Gather the evidence on `kernels` (B, n, T, h, w), whose last `simple` are symmetric.

        A burst's evidence is the mean over some of its frames.
        """
        count, size = kernels.shape[1], max(kernels.shape[-2:])
        scene, kernels = self._sampled(scene, size), _rows(kernels)
        gradients = tapered_gradients(scene, size)
        data = periodogram(gradients, size)
        fit = self.spectrum(data, with_impulse(kernels))
        own, mirrored = self.sparsity(gradients, kernels[:, : count - simple])
        excess, _, radius = (
            part.flatten(1).log().repeat_interleave(scene.frames.shape[1], 0)
            for part in scene.spectrum
        )
        each = Evidence(
            misfit=fit.misfit[:, :-1].log(),
            unexplained=(fit.misfit[:, :-1] / fit.misfit[:, -1:]).log(),
            floor=fit.floor[:, :-1].log(),
            handedness=functional.pad(mirrored - own, (0, simple)),  # those are symmetric
            rim=rim_light(kernels).clamp_min(0),
            freedom=gyration(kernels) / ops.total(gradients.window)[:, 0].sqrt(),
            radius=radius,
            excess=excess,
            simple=(torch.arange(count, device=excess.device) >= count - simple).to(excess.dtype),
        )
        table = torch.stack(torch.broadcast_tensors(*each))
        return Evidence(*table.unflatten(1, scene.frames.shape[:2]).mean(2))

    @torch.no_grad()
    def periodogram(self, scene: Scene, size: int) -> Periodogram:
        """Return the periodogram of each image and sampled frame, for kernels up to `size`."""
        return periodogram(tapered_gradients(self._sampled(scene, size), size), size)

    @torch.no_grad()
    @replayable
    def floor(self, scene: Scene, kernels: Tensor) -> Tensor:
        """Return the floor (B, n) alone, which is all the evidence that a known kernel needs."""
        fit = self.spectrum(self.periodogram(scene, max(kernels.shape[-2:])), _rows(kernels))
        return fit.floor.log().unflatten(0, (len(scene.frames), -1)).mean(1)

    @torch.no_grad()
    def edges(self, scene: Scene, kernel: Tensor) -> Tensor:
        """Return the `edge_figures` (B, 12) of each image's first frame under its `kernel` (B, h, w)."""
        size = max(kernel.shape[-2:])
        first = self._sampled(scene._replace(frames=scene.frames[:, :1]), size)
        return edge_figures(tapered_gradients(first, size), kernel, self.sparsity)

    def _sampled(self, scene: Scene, size: int) -> Scene:
        frames, trust = scene.frames[:, :SAMPLED_FRAMES], scene.trust
        if self.window:
            side = self.window * size
            down, across = (slice(max(0, n - side) // 2, (n + side) // 2) for n in trust.shape[-2:])
            frames, trust = frames[..., down, across], trust[..., down, across]
        return scene._replace(frames=frames, trust=trust)
