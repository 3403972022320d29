"""How well a kernel accounts for a blurred image's power spectrum.

That spectrum is S·|FK|² + N. The scene's S and the noise's N are smooth, so its fine structure
has to be the kernel's. This holds on textures, where edges say nothing, but it cannot tell a
kernel from its mirror image.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Steps, Weight, Whole
from kmtorch.ops import Shape, fourier
from kmtorch.select.periodogram import Periodogram

LOWEST, HIGHEST = 0.05, math.pi * 2**0.5  # radians per pixel: the span of the rings
SPACING = 2  # one frequency in this many is read; see `_band`
SCENE_BAND = 0.6  # below this, the first guess takes the power to be the scene's


class SpectrumFit(NamedTuple):
    """A fit holds figures for R images and n kernels each."""

    misfit: Tensor  # (R, n): mean of q - 1 - log q, for q the power over the model's
    floor: Tensor  # (R, n): N where the scene sinks into it. A wrong kernel raises it
    coefficients: Tensor  # (R, n, P)


class _Basis(NamedTuple):
    scene: Tensor  # (P₁, F), of log S
    noise: Tensor  # (P₂, F), of log N
    laplacian: Tensor  # (F,)
    radius: Tensor  # (F,)


@ops.table
def _band(shape: Shape, highest: float, like: Tensor) -> Tensor:
    """Return the flat indices of the frequencies that count, which the host has to make.

    Neighbours are smoothed together, so those of one colour on a chessboard tell as much as all.
    """
    radius = 2 * math.pi * np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    lowest = min(1.9 * 2 * math.pi / shape[0], 1.0)  # the window's leakage rules below this
    counted = (radius > lowest) & (radius < highest) & (np.indices(radius.shape).sum(0) % 2 == 0)
    return torch.tensor(np.flatnonzero(counted), device=like.device)


def _hats(distance: Tensor) -> Tensor:
    return (1 - distance.abs()).clamp_min(0)


def _fisher(scene: Tensor, noise: Tensor, products: list[Tensor], count: int) -> Tensor:
    """Return JJᵀ for J = [scene·its `count` basis functions; noise·its own], from their `products`."""
    first = ((scene * scene) @ products[0]).unflatten(-1, (count, count))
    cross = ((scene * noise) @ products[1]).unflatten(-1, (count, -1))
    last = ((noise * noise) @ products[2]).unflatten(-1, (cross.shape[-1], -1))
    return torch.cat([torch.cat([first, cross], -1), torch.cat([cross.mT, last], -1)], -2)


@dataclass(frozen=True)
class SpectrumModel:
    """Whittle's likelihood, maximised over S and N by Fisher scoring.

    log S is piecewise linear in a frequency's direction, plus the same in its log radius.
    """

    directions: Whole = 16  # knots; they let a scene of parallel lines explain its own spectrum
    rings: Whole = 5
    tail: Weight = 2.0  # Student's degrees of freedom, against periodic scenes' peaks; 0 for none
    band: Positive = 2.2  # radians per pixel; above it, little is left but noise and artefacts
    reach: Positive = 4.5  # and so it is above this many times an image's bandwidth
    steps: Steps = 5

    def __call__(self, data: Periodogram, kernels: Tensor) -> SpectrumFit:
        """Fit S and N under each of the `kernels` (R, n, h, w)."""
        index = _band(data.shape, self.band, data.power)
        basis = _Basis(*(part.index_select(-1, index) for part in self._basis(data)))
        power = data.power.flatten(1).index_select(1, index)[:, None]
        blur = data.seen(kernels).flatten(2).index_select(2, index)
        count = len(basis.scene) + len(basis.noise)
        pairs = itertools.combinations_with_replacement(basis[:2], 2)
        products = [(one[:, None] * other).flatten(0, 1).T for one, other in pairs]
        # Keeps a coefficient that the data leaves open at zero.
        prior = (1 / data.samples[..., None] + 1e-3) / SPACING
        prior = prior * (torch.arange(count, device=index.device) > 0)

        counts = basis.radius < (self.reach * data.bandwidth[..., None]).clamp_min(1.1)
        low = basis.radius < max(SCENE_BAND, 3 * 2 * math.pi / data.shape[0])
        level = (power * low).sum(-1, keepdim=True) / (blur * low).sum(-1, keepdim=True)
        theta = torch.nn.functional.pad(level.log(), (0, count - 1))
        for step in range(self.steps + 1):
            scene, noise = self._spectra(data, basis, theta)
            model = scene * blur + noise
            ratio, share = power / model, scene * blur / model
            if step == self.steps:
                break
            error = (ratio - 1) * (self.tail + 1) / (self.tail + ratio) if self.tail else ratio - 1
            of_scene, of_noise, error = share * counts, (1 - share) * counts, error.clamp_max(20)
            slopes = (of_scene * error) @ basis.scene.T, (of_noise * error) @ basis.noise.T
            slope = torch.cat(slopes, -1) - prior * theta
            fisher = _fisher(of_scene, of_noise, products, len(basis.scene))
            fisher = fisher + torch.diag_embed(prior + 1 / SPACING)
            factor = torch.linalg.cholesky_ex(fisher).L
            theta = theta + ops.cholesky_solve(slope[..., None], factor)[..., 0].clamp(-1, 1)

        cost = ratio - 1
        if self.tail:
            cost = (self.tail + 1) * ((self.tail + ratio) / (self.tail + 1)).log()
        total = ((cost - ratio.log()) * counts).sum(-1) + (prior * theta * theta).sum(-1) / 2
        misfit = total / counts.sum(-1).clamp_min(1)
        crossing = share * (1 - share) * counts + 1e-9
        floor = (((noise / basis.laplacian).log() * crossing).sum(-1) / crossing.sum(-1)).exp()
        return SpectrumFit(misfit.clamp_min(1e-6), floor, theta)

    def power_law(self) -> "SpectrumModel":
        """Return the model with only a slope along the radius, on the whole band."""
        return replace(self, rings=2, tail=0, band=math.pi, reach=math.inf)

    def spectra(self, data: Periodogram, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return S and N at every frequency, (R, n, G, G // 2 + 1)."""
        scene, noise = self._spectra(data, self._basis(data), coefficients)
        return scene.unflatten(-1, (data.shape[0], -1)), noise.unflatten(-1, (data.shape[0], -1))

    def _spectra(self, data: Periodogram, basis: _Basis, theta: Tensor) -> tuple[Tensor, Tensor]:
        scene, noise = theta.split([len(basis.scene), len(basis.noise)], -1)
        white = data.variance[..., None] * basis.laplacian
        return (scene @ basis.scene).exp(), white * (noise @ basis.noise).exp()

    def _basis(self, data: Periodogram) -> _Basis:
        down, across = fourier.frequencies(data.shape, data.power)
        radius, turn = down.hypot(across).flatten(), (down.atan2(across) / math.pi).flatten()
        knots = torch.arange(max(self.directions, self.rings), device=radius.device)[:, None]
        n = self.directions
        around = _hats((turn * n - knots[:n] + n / 2) % max(n, 1) - n / 2)
        outwards = (radius.clamp_min(LOWEST) / LOWEST).log() / math.log(HIGHEST / LOWEST)
        rings = _hats(outwards * (self.rings - 1) - knots[: self.rings])
        one = torch.ones_like(radius)[None]
        # Compression and interpolation take noise out of the high frequencies, along each axis.
        falls = torch.stack(torch.broadcast_tensors(down, across)).flatten(1).square() / 4
        noise = torch.cat([one, falls, falls.square().sum(0, keepdim=True)])
        laplacian = fourier.laplacian(data.shape, radius).flatten() + 1e-4
        return _Basis(torch.cat([one, around, rings]), noise, laplacian, radius)
