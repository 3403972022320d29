"""The kernel step's energy: what is compared with what, and under which penalties."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive
from kmtorch.estimate.level import Level, Round
from kmtorch.estimate.whitening import Whitening
from kmtorch.kernels.misfit import LiteralMisfit, Misfit
from kmtorch.kernels.model import Energy
from kmtorch.kernels.penalties import Regulariser
from kmtorch.ops import fourier
from kmtorch.priors.problem import Latent, LatentProblem

Compare = Callable[[Latent, LatentProblem, Round], Misfit]


def gather(values: Tensor) -> Tensor:
    """Add both directions of `values` (2, B, T, C, H, W'), and average their channels."""
    return ops.channel_mean(values[0] + values[1])[:, :, 0]


@dataclass(frozen=True)
class KernelEnergy(ABC):
    penalties: dict[str, Regulariser] = field(default_factory=dict)

    @abstractmethod
    def comparison(self, level: Level) -> Compare:
        """Return the function that gives each round's data term on `level`."""

    def on(self, level: Level) -> Callable[[Latent, LatentProblem, Round], Energy]:
        compare, penalties = self.comparison(level), tuple(self.penalties.values())
        memory: list[Tensor] = []

        def energy(latent: Latent, problem: LatentProblem, step: Round) -> Energy:
            data = compare(latent, problem, step)
            for penalty in penalties:
                data = penalty.folded(data)
            return Energy(data, penalties, step.fineness, level.lines, memory)

        return energy


@dataclass(frozen=True)
class GradientEnergy(KernelEnergy):
    """Σ W·(|FK·FG - FY|² + U·|FK|²) over the frequencies, for the latent's trusted edges G.

    Y is ∇B, less what the latent's other edges explain. `Whitening` gives the weights W, and the
    uncertainty U of G. Without it W is 1, and U is the noise of ∇B.
    """

    whitening: Whitening | None = Whitening()

    def comparison(self, level: Level) -> Compare:
        down, across = fourier.frequencies(level.shape, level.blurred)
        angles = torch.stack(torch.broadcast_tensors(across, down))[:, None, None, None]
        slopes = torch.complex(angles.cos() - 1, angles.sin()) * level.spectrum
        weights: Tensor | None = None  # from the first round: they change slowly

        def compare(latent: Latent, problem: LatentProblem, step: Round) -> Misfit:
            nonlocal weights
            edges = ops.gradient(latent.image) if latent.edges is None else latent.edges
            trusted, blur = edges * level.mask, problem._blur
            inner = fourier.forward(trusted)[:, :, None]
            target = slopes - blur.forward_spectrum(fourier.forward(edges - trusted))
            density = gather(fourier.power(inner))
            cross = gather(inner.conj() * target)
            if self.whitening:
                if weights is None:
                    left = gather(fourier.power(target - blur.otf * inner)).mean(1, keepdim=True)
                    weights = self.whitening.weights(left, blur.power, level)
                density = density + self.whitening.uncertainty(trusted, blur.power, level)
                density, cross = density * weights, cross * weights
            else:
                density = density + ops.total(level.mask) * level.variance * level.laplacian
            data = Misfit.of(level.hartley, density, cross, level.shape, level.wings)
            return _halo_on_sky_only(data, level.sky.expand(-1, cross.shape[1], -1, -1))

        return compare


def _halo_on_sky_only(data: Misfit, sky: Tensor) -> Misfit:
    """Return `data` with no pull towards a halo in photographs, where shading would pass for one."""
    if data.halo is None:
        return data
    return replace(data, halo=data.halo._replace(cross=data.halo.cross * sky.reshape(-1, 1)))


@dataclass(frozen=True)
class IntensityEnergy(KernelEnergy):
    """The paper's ‖I*K - B‖², summed over channels. A latent that names edges is fitted on those."""

    peak: Positive = 255  # the paper's weights are taken on the scale of its tables
    on_edges: GradientEnergy = field(default_factory=lambda: GradientEnergy(whitening=None))

    def comparison(self, level: Level) -> Compare:
        on_edges: list[Compare] = []  # made on first need

        def compare(latent: Latent, problem: LatentProblem, step: Round) -> Misfit:
            if latent.edges is not None:
                on_edges[:] = on_edges or [self.on_edges.comparison(level)]
                return on_edges[0](latent, problem, step)
            # The mean adds only a constant for unit-sum kernels, and would swamp float32.
            spectrum = fourier.forward(latent.image - ops.average(latent.image))
            density = ops.channel_mean(fourier.power(spectrum))
            cross = ops.channel_mean(spectrum[:, None].conj() * level.spectrum)
            data = LiteralMisfit.of(level.hartley, density, cross[:, :, 0], level.shape, None)
            return replace(data, scale=data.scale * (spectrum.shape[1] * self.peak**2))

        return compare
