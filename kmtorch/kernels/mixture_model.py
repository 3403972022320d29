"""The mixture as a kernel model: how it starts, grows, and sheds components."""

import math

import torch
from torch import Tensor

from kmtorch import checks
from kmtorch.fourier import ROW_BLOCK
from kmtorch.kernels.components import merge, ranked, split
from kmtorch.kernels.energy import KernelEnergy
from kmtorch.kernels.fit import fit_mixture
from kmtorch.kernels.gaussians import draw, monomials, random_parameters, unpack
from kmtorch.kernels.model import KernelModel
from kmtorch.settings import Settings

FIRST_COMPONENTS = 8  # on the coarsest level; they split on the way up
RECYCLED = 1  # the lightest components are dropped at every level, to make room
HAZE_DENSITY = 0.012  # of the kernel's peak; in a photograph, fainter components are shading
HAZE_FROM = 0.7  # progress: earlier, faint components are how the kernel explores
EDGE_SOFTNESS = 0.13  # of a component's width, which belongs to a photograph's own soft edges
LEASH, LEASH_FROM = 0.15, 0.4  # pulls light inwards, against streaks along straight edges
PEAK_SIGMA = 0.5  # px, the first width on the coarsest level


def first_parameters(settings: Settings, family: str, start: int, levels: int) -> Tensor:
    """(N, P) on the CPU. The first start is compact; further ones are trails in fanned directions."""
    rng = checks.generator(settings.seed + start)
    count = settings.components
    if levels == 1:
        sigma = settings.initial_sigma * min(1.0, int(settings.kernel_size) / 31)
        return random_parameters(family, (count,), sigma, sigma / 3, rng)
    if family != "full":
        return random_parameters(family, (count,), 0.7, 0.5 + 0.5 * min(start, 1), rng)
    count = min(count, FIRST_COMPONENTS)
    parameters = random_parameters(family, (count,), PEAK_SIGMA, 0.05, rng)
    index = torch.arange(count, device="cpu")
    if start == 0:
        angle, radius = index * (2 * math.pi / count), torch.full((count,), 0.5, device="cpu")
    else:
        angle = torch.full((count,), math.pi * (start - 0.5) / (settings.starts - 1), device="cpu")
        radius = (2 * (index + 0.5) / count - 1) * 1.8
    parameters[:, 1:3] += torch.stack([radius * angle.cos(), radius * angle.sin()], 1)
    return parameters


class MixtureModel(KernelModel):
    def __init__(
        self, first: Tensor, size: int, sky: Tensor, frames: int, settings: Settings
    ) -> None:
        super().__init__(sky, frames)
        self.settings, self.family = settings, settings.family
        self.size, self.grid, self.state = size, monomials(size, first), first
        self._normalise()

    def _draw(self) -> Tensor:
        return draw(unpack(self.state, self.family), self.grid)

    def _normalise(self) -> None:
        if self.family == "full":
            self._reweigh(-self._draw().sum(-1, keepdim=True).log())

    def _reweigh(self, log_factor: Tensor) -> None:
        self.state = torch.cat(
            [self.state[..., :1] + log_factor[..., None], self.state[..., 1:]], -1
        )

    def kernel(self) -> Tensor:
        flat = self._draw()
        return (flat / flat.sum(-1, keepdim=True)).view(-1, self.size, self.size)

    def fit(self, data: KernelEnergy, progress: float) -> Tensor:
        pyramid = self.settings.pyramid
        leash = LEASH * (1 - self.sky) if pyramid and progress >= LEASH_FROM else None
        self.state, self.halo, outcome = fit_mixture(
            self.state, self.halo, data, self.grid, self.settings, leash
        )
        if self.family == "full" and pyramid and progress >= HAZE_FROM:
            log_mass, _, _, xx, xy, yy = unpack(self.state, "full")
            density = log_mass.exp() / (2 * math.pi * (xx * yy - xy * xy).sqrt())
            haze = HAZE_DENSITY * (1 - self.sky) * self._draw().amax(-1, keepdim=True)
            self._reweigh(-(1 + (haze / density).clamp_max(100).square()).log())
            self._normalise()
        return outcome

    def enlarge(self, factor: float, size: int, progress: float) -> None:
        self.size, self.grid = size, monomials(size, self.state)
        lengths = slice(1, None) if self.family == "full" else slice(0, 4)
        factors = torch.ones_like(self.state[0, 0])
        factors[lengths] = factor
        self.state = self.state * factors
        if self.family == "full":
            most = self.settings.components
            least = min(most, FIRST_COMPONENTS)
            kept = self.state.shape[1] - (RECYCLED if least == FIRST_COMPONENTS else 0)
            survivors = ranked(self.state, self.state[..., 0])[:, :kept]
            count = ROW_BLOCK * math.ceil(least * (most / least) ** progress / ROW_BLOCK - 0.5)
            self.state = split(survivors, most if progress == 1 else min(max(count, least), most))
            self._normalise()

    def shift(self, offset: Tensor) -> None:
        if self.family in ("simple", "scale"):
            return
        x, y = offset[:, None].expand(-1, self.state.shape[1], -1).unbind(-1)
        if self.family == "rotation":
            cos, sin = self.state[..., 4].cos(), self.state[..., 4].sin()
            x, y = cos * x - sin * y, sin * x + cos * y
        move = torch.zeros_like(self.state)
        first = 1 if self.family == "full" else 2
        move[..., first], move[..., first + 1] = x, y
        self.state = self.state + move

    def finish(self) -> None:
        if self.family == "full":
            widths = self.state[..., 3:] * (1 - EDGE_SOFTNESS * (1 - self.sky))[..., None]
            self.state = torch.cat([self.state[..., :3], widths], -1)
            if not self.settings.smooth:
                self.state = merge(self.state, self.grid)
        super().finish()
