"""The kernel step's energy: what is compared with what, and under which penalties."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Weight
from kmtorch.estimate.level import Level, Posed, Round
from kmtorch.estimate.weighting import Weighting, Whitening, gather
from kmtorch.kernels.misfit import LiteralMisfit, Misfit
from kmtorch.kernels.model import Energy
from kmtorch.kernels.penalties import Regulariser
from kmtorch.ops import fourier
from kmtorch.priors.problem import Latent

Compare = Callable[[Latent, Posed, Round], Misfit]


@dataclass(frozen=True)
class KernelEnergy(ABC):
    penalties: dict[str, Regulariser] = field(default_factory=dict)

    @abstractmethod
    def comparison(self, level: Level) -> Compare:
        """The data term of each round on `level`."""

    def on(self, level: Level) -> Callable[[Latent, Posed, Round], Energy]:
        compare, penalties = self.comparison(level), tuple(self.penalties.values())

        def energy(latent: Latent, posed: Posed, step: Round) -> Energy:
            data = compare(latent, posed, step)
            for penalty in penalties:
                data = penalty.folded(data)
            return Energy(data, penalties, step.ascent)

        return energy


@dataclass(frozen=True)
class Gradients(KernelEnergy):
    """‖G*K - ∇B‖² for the latent's trusted edges G, less what its other edges explain."""

    whitening: Whitening | None = Whitening()
    noise_ridge: Weight = 1.0  # without whitening, the guard against spikes that fit the noise

    def comparison(self, level: Level) -> Compare:
        down, across = fourier.frequencies(level.shape, level.blurred)
        angles = torch.stack(torch.broadcast_tensors(across, down))[:, None, None, None]
        slopes = ops.Factor(torch.complex(angles.cos() - 1, angles.sin())).times(level.spectrum)
        weighting = Weighting(self.whitening, level) if self.whitening else None

        def compare(latent: Latent, posed: Posed, step: Round) -> Misfit:
            edges = ops.gradient(latent.image) if latent.edges is None else latent.edges
            trusted, blur = edges * level.mask, ops.Factor(posed.transfer)
            inner = fourier.forward(trusted)[:, :, None]
            target = slopes - blur.times(fourier.forward(edges - trusted)[:, :, None])
            density = gather(fourier.power(inner))
            cross = gather(ops.Factor(inner).conjugate_times(target))
            if weighting:
                if weighting.is_due(step):
                    weighting.update(target - blur.times(inner), posed.problem._power)
                density, cross = weighting.apply(density, cross, trusted, posed.problem._power)
            else:
                noise = self.noise_ridge * ops.total(level.mask) * level.variance
                density = density + noise * level.laplacian
            data = Misfit.of(level.hartley, density, cross, level.shape, level.wings)
            return _halo_on_sky_only(data, level.sky.expand(-1, cross.shape[1], -1, -1))

        return compare


def _halo_on_sky_only(data: Misfit, sky: Tensor) -> Misfit:
    """In a photograph, shading cannot be told from a halo."""
    if data.halo is None:
        return data
    return replace(data, halo=data.halo._replace(cross=data.halo.cross * sky.reshape(-1, 1)))


@dataclass(frozen=True)
class Intensities(KernelEnergy):
    """The paper's ‖I*K - B‖², summed over channels. A latent that names edges is fitted on those."""

    peak: Positive = 255  # the paper's weights are taken on the scale of its tables
    on_edges: Gradients = field(default_factory=lambda: Gradients(whitening=None))

    def comparison(self, level: Level) -> Compare:
        on_edges: list[Compare] = []  # made on first need

        def compare(latent: Latent, posed: Posed, step: Round) -> Misfit:
            if latent.edges is not None:
                on_edges[:] = on_edges or [self.on_edges.comparison(level)]
                return on_edges[0](latent, posed, step)
            # The mean adds only a constant for unit-sum kernels, and would swamp float32.
            spectrum = fourier.forward(latent.image - ops.average(latent.image))
            density = ops.channel_mean(fourier.power(spectrum))
            cross = ops.channel_mean(ops.Factor(spectrum[:, None]).conjugate_times(level.spectrum))
            data = LiteralMisfit.of(level.hartley, density, cross[:, :, 0], level.shape, None)
            return replace(data, scale=data.scale * (spectrum.shape[1] * self.peak**2))

        return compare
