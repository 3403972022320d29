"""The defocus that best accounts for an image's power spectrum, as a candidate."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from kmtorch.config.constants import Ratio, Real, Share
from kmtorch.estimate.candidate import Candidate, SearchProblem
from kmtorch.kernels import imitation, parametric
from kmtorch.kernels.components import pack
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.kernels.shapes import gyration
from kmtorch.ops.compiling import compiling

RADII = 15, 5  # that are tried: over the whole span, and then around the best of those
LEAST_RADIUS = 1.2  # px; a smaller disc has no zeros to be known by
DISC_ERROR = 0.03  # of its norm may change by merging, under ample data; about what its fit leaves
TILT = 1e-3  # per pixel; without one, rounding would choose how something so symmetric is split


@dataclass(frozen=True)
class Defocus(Candidate):
    """An even disc. Its spectrum's zeros fix its radius more exactly than any edges do.

    A disc that is far too wide has no deep zeros left, and so fits any spectrum fairly well. The
    right radius shows as a dip. So a radius counts by its log misfit, less `contrast` times the mean
    of its two neighbours'. The loop starts from the disc too, since from a point it misses wide ones.
    """

    competes: bool = True
    handicap: Real = 0.2  # it is fitted to the spectrum that then scores it, which flatters it
    span: Ratio = 2.0  # of the radii that are tried, either way from the noise model's
    contrast: Share = 0.7
    _simple: ClassVar[bool] = True

    def __call__(self, problem: SearchProblem) -> Tensor:
        radius, size = self.radius(problem), problem.size
        _, x, y, _, xy, _ = monomials(size, radius).view(-1, size, size)
        disc = parametric.discs(radius[:, 0], size) * (1 + TILT * (0.3 * x + 0.7 * y + 0.1 * xy))
        # A search that ends at the grid's limit has found no radius.
        return disc * (radius < size / 2)[..., None]

    def radius(self, problem: SearchProblem) -> Tensor:
        """Return each image's best radius (B, 1), in pixels."""
        scene, evidence, size = problem._scene, problem._evidence, problem.size
        data = evidence.periodogram(scene, size)

        def tried(middle: Tensor, span: float, count: int) -> tuple[Tensor, Tensor]:
            steps = torch.linspace(-1, 1, count, device=middle.device, dtype=middle.dtype)
            radii = (middle * span**steps).clamp_min(LEAST_RADIUS).clamp_max(size / 2)
            return radii, evidence.spectrum(data, parametric.discs(radii, size)).misfit.log()

        # On a fixed ladder, the radius does not follow a small change, and so has a gradient of 0.
        first = ((scene.spectrum.radius.detach().flatten(1).log() * 32).round() / 32).exp()
        radii, cost = tried(first, self.span, RADII[0])
        padded = torch.cat([cost[:, :1], cost, cost[:, -1:]], 1)
        beside = (padded[:, :-2] + padded[:, 2:]) / 2
        best = (cost - self.contrast * beside).argmin(1, keepdim=True)
        radii, near = tried(radii.gather(1, best), self.span ** (1.2 / RADII[0]), RADII[1])
        return radii.gather(1, near.argmin(1, keepdim=True))

    def _as_mixture(self, kernels: Tensor | Mixture, found: Kernel, samples: Tensor) -> Kernel:
        if isinstance(kernels, Mixture) or found.state.shape[1] < parametric.LEAST_FOR_DISC:
            return super()._as_mixture(kernels, found, samples)
        disc = disc_mixture(kernels, found.state.shape[1], samples)
        return replace(found, state=disc.state, halo=disc.halo)


def disc_mixture(discs: Tensor, count: int, samples: Tensor | None = None) -> Kernel:
    """Return the mixtures of up to `count` components that are nearest to `discs` (R, h, h)."""
    family = Full(elongation=None, merging=DISC_ERROR)
    model = MixtureKernel(family, count, halo=None, proximal=0.01)
    radius, size = 2**0.5 * gyration(discs)[:, None], discs.shape[-1]
    zero, grid, energy = torch.zeros_like(radius), monomials(size, discs), imitation.distance(discs)
    state = model.family.normalised(pack(parametric.rings(radius, count)), grid)
    with compiling(False):  # two fits do not repay a graph of their own
        disc = Kernel(model, state, zero, zero, zero[:, 0] > 0, size, 1).fit(energy).fit(energy)
    return replace(disc, state=model.family.simplified(disc.state, grid, samples))
