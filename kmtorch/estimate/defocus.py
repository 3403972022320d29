"""The radius of the defocus that best accounts for an image's power spectrum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.config.constants import Ratio, Share
from kmtorch.kernels.parametric import discs
from kmtorch.observe.scene import Scene
from kmtorch.select.evidence import EvidenceModel

RADII = 15, 5  # that are tried: over the whole span, and then around the best of those
LEAST_RADIUS = 1.2  # px; a smaller disc has no zeros to be known by


@dataclass(frozen=True)
class DefocusFit:
    """A disc that is far too wide has no deep zeros left, and so fits any spectrum fairly well.

    The right radius shows as a dip. So a radius counts by its log misfit, less `contrast` times
    the mean of its two neighbours'.
    """

    span: Ratio = 2.0  # of the radii that are tried, either way from the noise model's
    contrast: Share = 0.7

    def __call__(self, scene: Scene, evidence: EvidenceModel, size: int) -> Tensor:
        """(B, 1), in pixels. The disc fits a grid of `size`."""
        data = evidence.periodogram(scene, size)

        def tried(middle: Tensor, span: float, count: int) -> tuple[Tensor, Tensor]:
            steps = torch.linspace(-1, 1, count, device=middle.device, dtype=middle.dtype)
            radii = (middle * span**steps).clamp_min(LEAST_RADIUS).clamp_max(size / 2)
            return radii, evidence.spectrum(data, discs(radii, size)).misfit.log()

        radii, cost = tried(scene.spectrum.radius.detach().flatten(1), self.span, RADII[0])
        padded = torch.cat([cost[:, :1], cost, cost[:, -1:]], 1)
        beside = (padded[:, :-2] + padded[:, 2:]) / 2
        best = (cost - self.contrast * beside).argmin(1, keepdim=True)
        radii, near = tried(radii.gather(1, best), self.span ** (1.2 / RADII[0]), RADII[1])
        return radii.gather(1, near.argmin(1, keepdim=True))
