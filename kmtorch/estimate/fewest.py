"""The fewest Gaussians that account for the loop's kernel, as a candidate."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from kmtorch import ops
from kmtorch.config.constants import Count, Positive, Real, Share
from kmtorch.estimate.candidate import Candidate, SearchProblem
from kmtorch.kernels import components, imitation
from kmtorch.kernels.full import Full
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.mixture import Mixture, from_gaussians
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Energy, Kernel
from kmtorch.ops import fourier
from kmtorch.ops.compiling import compiling
from kmtorch.optim.drivers import QuasiNewtonSteps

_MODEL = MixtureKernel(
    Full(elongation=None), optimizer=QuasiNewtonSteps(20), halo=None, proximal=1e-4
)


@dataclass(frozen=True)
class Fewest(Candidate):
    """Where a blur passes no light, a free mixture is ragged, and that would set its FWHM.

    So fewer components are fitted to the loop's kernel K at the frequencies that it passes, under
    the weight |FK|² / (|FK|² + noise·L), with L the Laplacian. The fewest within `tolerance` compete.
    """

    starts: bool = False
    competes: bool = True
    handicap: Real = -0.2
    counts: tuple[Count, ...] = (1, 2, 4)
    noise: Positive = 0.03
    tolerance: Share = 0.07  # of the kernel's norm, under that weight
    _simple: ClassVar[bool] = True

    def __call__(self, problem: SearchProblem) -> Mixture | None:
        if (found := problem._found) is None:
            return None
        target, size, slots = found.pixels, found.size, found.state.shape[1]
        counts = sorted({min(count, slots) for count in self.counts})

        starts = (components.pack(imitation.clusters(target, count)) for count in counts)
        state = torch.cat([components.in_slots(start, counts[-1]) for start in starts])
        shape = (2 * size,) * 2
        otf = fourier.otf(target[:, None], shape).repeat(len(counts), 1, 1, 1)
        power = fourier.power(otf)
        weight = power / (power + self.noise * fourier.laplacian(shape, target))
        energy = Energy(Misfit.of(Hartley(size, target), weight, weight * otf, shape, None))
        zero, unused = state.new_zeros(len(state), 1), state[..., :1] <= components.UNUSED
        kernel = Kernel(_MODEL, state, zero, zero, zero[:, 0] > 0, size, 1)
        with compiling(False):
            kernel = kernel.fit(energy).fit(energy)
        left = weight * fourier.power(fourier.otf(kernel.pixels[:, None], shape) - otf)
        error = (ops.total(left) / ops.total(weight * power)).view(len(counts), -1).sqrt()
        near = error < self.tolerance
        fitted = state.where(unused, kernel.state).unflatten(0, (len(counts), -1))
        chosen = components.in_slots(
            fitted.take_along_dim(near.int().argmax(0)[None, :, None, None], 0)[0], slots
        )
        mixture = from_gaussians(components.unpack(chosen), found.halo[:, 0], size, "full")
        return replace(mixture, weights=mixture.weights * near.any(0)[:, None])
