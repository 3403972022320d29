"""Models with a handful of parameters, which compete with the loop's free mixture at the end.

Little data makes a free mixture ragged, and a defocus is fixed more exactly by its spectrum's zeros
than by any edges. The score prefers a simpler model unless the data speaks against it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.config.constants import Weight
from kmtorch.estimate.candidate import Context
from kmtorch.kernels import imitation, parametric
from kmtorch.kernels.components import pack
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import Gaussians, monomials
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.ops.compiling import compiling

DISC_ERROR = 0.03  # of its norm may change by merging, under ample data; about what its fit leaves


def _state(gaussians: Gaussians, size: int) -> Tensor:
    return Full().normalised(pack(gaussians), monomials(size, gaussians.x))


def disc_mixture(radius: Tensor, count: int, size: int, samples: Tensor | None = None) -> Kernel:
    """The mixtures of up to `count` components that are nearest to discs of `radius` (R, 1)."""
    model = MixtureKernel(Full(elongation=None, merging=DISC_ERROR), count, halo=None)
    zero = torch.zeros_like(radius)
    state = _state(parametric.rings(radius, count), size)
    energy = imitation.distance(parametric.discs(radius[:, 0], size))
    with compiling(False):  # two fits do not repay a graph of their own
        disc = Kernel(model, state, zero, zero, zero[:, 0] > 0, size, 1).fit(energy).fit(energy)
    return replace(disc, state=model.family.simplified(disc.state, monomials(size, state), samples))


class SimplerModel(ABC):
    """For kernels of the family `Full`."""

    @abstractmethod
    def __call__(self, context: Context, free: Kernel) -> tuple[Kernel, Tensor] | None:
        """Its kernels and their handicaps (B, 1)."""


@dataclass(frozen=True)
class Spot(SimplerModel):
    """Up to three concentric Gaussians, as of a soft lens or a long exposure through the air."""

    def __call__(self, context: Context, free: Kernel) -> tuple[Kernel, Tensor]:
        spot = parametric.spot(free.pixels, free.state.shape[1])
        return replace(free, state=_state(spot, free.size)), torch.zeros_like(free.halo)


@dataclass(frozen=True)
class Defocus(SimplerModel):
    """An even disc, whose radius is its one parameter."""

    handicap: Weight = 0.2  # it is fitted to the spectrum that then scores it, which flatters it

    def __call__(self, context: Context, free: Kernel) -> tuple[Kernel, Tensor] | None:
        if (count := free.state.shape[1]) < parametric.LEAST_FOR_DISC:
            return None
        radius = context.defocus_radius
        disc = disc_mixture(radius, count, free.size, context.scene.samples)
        # A search that ends at the grid's limit has found no radius.
        at_limit = radius >= free.size / 2
        handicap = torch.full_like(radius, self.handicap).masked_fill(at_limit, torch.inf)
        return replace(free, state=disc.state, halo=disc.halo), handicap
