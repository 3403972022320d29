"""The radius of the defocus that best accounts for an image's power spectrum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.constants import Ratio
from kmtorch.evidence.model import EvidenceModel
from kmtorch.kernels.parametric import discs
from kmtorch.prepare.scene import Scene

RADII = 15, 7  # that are tried: over the whole span, and then around the best of those
LEAST_RADIUS = 1.2  # px; a smaller disc has no zeros to be known by


@dataclass(frozen=True)
class DefocusFit:
    span: Ratio = 2.0  # of the radii that are tried, either way from the noise model's

    def __call__(self, scene: Scene, evidence: EvidenceModel, size: int) -> Tensor:
        """(B, 1), in pixels. The disc fits a grid of `size`."""
        best, span = scene.spectrum.radius.detach().flatten(1), self.span
        for count in RADII:
            steps = torch.linspace(-1, 1, count, device=best.device, dtype=best.dtype)
            radii = (best * span**steps).clamp_min(LEAST_RADIUS).clamp_max(size / 2)
            misfit = evidence.fit(scene, discs(radii, size)[:, :, None]).misfit
            best, span = radii.gather(1, misfit.argmin(1, keepdim=True)), span ** (1.5 / count)
        return best
