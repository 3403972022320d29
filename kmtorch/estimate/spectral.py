"""A trail of Gaussians that is fitted to the power spectrum alone, as a candidate.

It needs no edges, so it serves textures, text and dense detail, where the loop has nothing to start
from. The fit is a short descent from fixed starts, so a small change of the image stays small.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks, limits
from kmtorch.config.constants import Count, Positive, Real, Share, Steps, Weight
from kmtorch.estimate.candidate import Candidate, SearchProblem
from kmtorch.ops import fourier
from kmtorch.optim.implicit import own_saved_tensors
from kmtorch.select.gradients import tapered_gradients
from kmtorch.select.periodogram import Periodogram, periodogram

GRID = 23  # px: the image is reduced until the kernel's grid has at most this side,
ZOOM = 0.71  # and at least by this factor, since the finest detail is mostly noise
DIRECTIONS = 8  # in which the scene has a power of its own
SHARED = 0.25  # of each direction's power is that of all, so that a few edges cannot rule it
EXPONENT = 0.35  # of the powers that are compared; at 0 each zero would be a barrier
FAINT = 0.02  # of the mean power is added to the noise, as the model's own error
PACE = 0.2  # of the steps of the weights and σ, against the places'
NOISE_PACE = 0.03  # N rules a noisy spectrum, so longer steps would swing, and never settle


class _Band(NamedTuple):
    """The frequencies that a fit reads, which are a rectangle of F in all."""

    down: Tensor  # radians per pixel, along each axis
    across: Tensor
    radius: Tensor  # (F,)
    directions: Tensor  # (DIRECTIONS, F), which overlap
    power: Tensor  # (B, 1, F)
    noise: Tensor
    target: Tensor  # the power as it is compared


class _Stage(NamedTuple):
    """What one step of the descent reads of a band. All steps' are made at once."""

    weight: Tensor  # W, (F,)
    sums: Tensor  # (F, DIRECTIONS), which take the weighted sum in each direction
    least: Tensor  # (B, 1, DIRECTIONS), of the scene's power


def _stages(band: _Band, ends: Tensor) -> Iterator[_Stage]:
    # The window's leakage rules the lowest frequencies.
    weights = (band.radius > 1.3 * band.across[1]) / (1 + (band.radius / ends[:, None]) ** 8)
    sums = (band.directions * weights[:, None]).mT.contiguous()
    return map(_Stage, weights, sums, 0.05 * ops.matmul(band.power[:, 0], sums)[:, :, None])


def _band(data: Periodogram, size: int, highest: float) -> _Band:
    """Return the power up to the frequency `highest`, with the periodogram's smoothing undone."""
    half = min(size, data.shape[0] // 2)
    lags, window = (
        part.roll((half, half), (1, 2))[:, : 2 * half, : 2 * half].roll((half, half), (1, 2))
        for part in (fourier.inverse(data.power, data.shape), data.lag_window)
    )
    fade = (4 - 8 * torch.fft.fftfreq(2 * half, device=lags.device).to(lags).abs()).clamp_max(1)
    power = fourier.forward(lags * (fade[:, None] * fade) / window.clamp_min(0.3)).real
    reach = min(int(highest * half / math.pi), half - 1)
    power = power.roll(reach, 1)[:, : 2 * reach + 1, : reach + 1].flatten(1).clamp_min(0)
    down = torch.arange(-reach, reach + 1, device=power.device).to(power) * (math.pi / half)
    rows, across = down[:, None], down[reach:]
    noise = data.variance * (4 - 2 * rows.cos() - 2 * across.cos()).flatten()
    mean = power.mean(1, keepdim=True) + 1e-30
    power, noise = power / mean + FAINT, noise / mean
    knots = torch.arange(DIRECTIONS, device=power.device)[:, None]
    turn = rows.atan2(across).flatten() * (DIRECTIONS / math.pi) - knots
    hats = (1 - ((turn + DIRECTIONS / 2) % DIRECTIONS - DIRECTIONS / 2).abs()).clamp_min(0)
    power, radius = power[:, None], rows.hypot(across).flatten()
    directions = hats + SHARED / DIRECTIONS
    return _Band(down, across, radius, directions, power, noise[:, None], power**EXPONENT)


@ops.table
def _first_trails(count: int, points: int, seed: int, like: Tensor) -> Tensor:
    """Return smooth random trails (count, 4, points), whose radii run from 0.08 to 0.32."""
    orders = torch.arange(1, points, device="cpu", dtype=torch.float32)
    draws = torch.randn(
        count, 2, points - 1, generator=checks.generator(seed), device="cpu", dtype=torch.float32
    )
    places = (draws / orders**1.7) @ _cosines(points, orders)
    radii = torch.linspace(0.08, 0.32, count, device="cpu")[:, None, None]
    places = places * radii / places.square().sum(1, keepdim=True).mean(2, keepdim=True).sqrt()
    return torch.cat([places, torch.zeros_like(places)], 1).to(like)


def _cosines(points: int, orders: Tensor) -> Tensor:
    times = (torch.arange(points, device=orders.device).to(orders) + 0.5) / points
    return (math.pi * orders[:, None] * times).cos()


def _power(places: Tensor, weights: Tensor, band: _Band) -> Tensor:
    """Return |FK|² (B, n, F) of m points at `places` (B, n, 2, m), with `weights` (B, n, 1, m)."""
    x, y = places.split(1, 2)
    across, down = x.mT * band.across, y * band.down[:, None]
    left = torch.cat([down.cos() * weights, down.sin() * weights], -1)
    cos, sin = across.cos(), across.sin()
    real, imaginary = (ops.matmul(left, torch.cat(p, -2)) for p in ((cos, -sin), (sin, cos)))
    return (real * real).addcmul(imaginary, imaginary).flatten(2)


def _misfit(blur: Tensor, noise: Tensor, band: _Band, stage: _Stage) -> Tensor:
    """Return Σ W·((S·|FK|² + N)^p - P^p)², under the S that has each direction's power."""
    seen, own = (ops.matmul(part, stage.sums) for part in (band.power - noise, blur))
    scene = ops.matmul(seen.clamp_min(stage.least) / (own + 1e-9), band.directions)
    error = (EXPONENT * noise.addcmul(scene, blur).log()).exp() - band.target
    return ops.matmul(error * error, stage.weight[:, None])[..., 0] + 1e-12


def _best(values: Tensor, cost: Tensor, count: int) -> Tensor:
    """Return the `count` entries of each row (B, n, ...) that have the least `cost` (B, n)."""
    order = cost.argsort(dim=1, stable=True)[:, :count]
    return values[torch.arange(len(values), device=order.device)[:, None], order]


@dataclass(frozen=True)
class Spectral(Candidate):
    """Fit K = Σ wᵢ·N(μᵢ, σ²) to the gradients' power spectrum P, from several starts:

        min of  log Σ W·((S·|FK|² + N)^p - P^p)² + tension·Σ ‖μᵢ₊₁ - μᵢ‖² + evenness·Σ log² wᵢ

    The scene's S depends only on a frequency's direction, and the noise's N has a level and a fall
    towards the high frequencies. The weight W opens from the low frequencies to the high ones, so
    that a trail finds its outline before its detail. A spectrum cannot tell a kernel from its mirror
    image, so the sparsity of the restored gradients decides that.

    Trails are (B, n, 4, points). The rows hold x, y, log w, and the parameters of σ and N.
    """

    handicap: Real = 0.55  # it is made from the spectrum that then scores it, which flatters it
    points: Annotated[int, partial(checks.whole, least=3, most=limits.COMPONENTS)] = 16
    trials: Count = 24
    kept: Count = 8  # of those go on to the high frequencies
    steps: Steps = 24  # in each of those two stages
    lowest: Positive = 0.8  # radians per pixel, where W ends at first
    highest: Positive = 2.4  # and at last
    sigma: Positive = 0.72  # px, at first
    tension: Weight = 0.005
    evenness: Weight = 0.01
    rate: Positive = 1.0  # radians of phase: the longest step
    rest: Positive = 0.1  # under this slope the steps shrink, so that the descent settles
    momentum: Share = 0.8
    sparsity: Weight = 3.0  # its weight against the log misfit, in the choice among the trails
    # Rounds the trail. That has no gradient, so for a true one it must not follow a small change.
    grain: Positive | None = None

    def __call__(self, problem: SearchProblem) -> Tensor:
        zoom, evidence = min(ZOOM, GRID / problem.size), problem._evidence
        size = max(5, round(problem.size * zoom) | 1)
        gradients = tapered_gradients(problem._scene.zoomed(zoom), size)
        data, middle = periodogram(gradients, size), math.sqrt(self.lowest * self.highest)
        first = _first_trails(self.trials, self.points, problem._seed, data.power) * size
        trails = first.expand(len(data.power), -1, -1, -1)
        trails, cost = self._fitted(trails, _band(data, size, 1.2 * middle), self.lowest, middle)
        trails = _best(trails, cost, self.kept)
        trails, _ = self._fitted(trails, _band(data, size, self.highest), middle, self.highest)
        kernels = self._drawn(trails, size, 1.0)
        cost = evidence.spectrum.power_law()(data, kernels).misfit.log().repeat(1, 2)
        cost = cost + self.sparsity * torch.cat(evidence.sparsity(gradients, kernels), 1)
        mirrored = torch.cat([-trails[:, :, :2], trails[:, :, 2:]], 2)
        best = _best(torch.cat([trails, mirrored], 1), cost, 1)
        best = (best / self.grain).round() * self.grain if self.grain else best
        return self._drawn(best, problem.size, zoom)[:, 0]

    def _fitted(
        self, trails: Tensor, band: _Band, low: float, high: float
    ) -> tuple[Tensor, Tensor]:
        """Descend with momentum while W's end moves from `low` to `high`; also return the misfits."""
        orders = torch.arange(1, self.points, device=trails.device).to(trails)
        cosines = _cosines(self.points, orders)
        # A trail bends as a whole more readily than one of its points moves.
        smoothing = ops.matmul(cosines.T, cosines / (0.4 + 0.6 * orders[:, None])) * 2 / self.points
        velocity, pace = torch.zeros_like(trails), trails.new_full((2, self.points), PACE)
        pace[1, 1:].fill_(NOISE_PACE)
        shares = torch.linspace(0, 1, self.steps, device=orders.device)
        # The factors even out how far a step of each of σ, N's level and N's fall moves the spectrum.
        squares = band.radius.square()
        decay, colour = -(self.sigma**2) * squares, 0.3 * squares
        for step, stage in enumerate(_stages(band, low * (high / low) ** shares.to(trails))):
            with torch.enable_grad(), own_saved_tensors():
                parts = [part.detach().requires_grad_() for part in trails.split([2, 1, 1], 2)]
                places, log_weight, shared = parts
                log_sigma, level, fall, _ = shared[:, :, 0].tensor_split([1, 2, 3], -1)
                envelope = ((0.8 * log_sigma).exp() * decay).clamp_min(-30).exp()
                blur = _power(places, log_weight.softmax(-1), band) * envelope
                noise = FAINT + band.noise * level.addcmul(fall, colour).exp()
                misfit = _misfit(blur, noise, band, stage)
                bends = places.diff()
                energy = misfit.log().sum().add((bends * bends).sum(), alpha=self.tension)
                energy = energy.add((log_weight * log_weight).sum(), alpha=self.evenness)
                bend, *others = torch.autograd.grad(energy, parts)
            slope = torch.cat([ops.matmul(bend, smoothing), pace * torch.cat(others, 2)], 2)
            slope = slope * (slope.square().mean((2, 3), keepdim=True) + self.rest**2).rsqrt()
            velocity = velocity.lerp(slope, 1 - self.momentum)
            end = low * (high / low) ** (step / max(self.steps - 1, 1))
            trails = trails.add(velocity, alpha=-self.rate / end)
        return trails, misfit.detach()

    def _drawn(self, trails: Tensor, size: int, zoom: float) -> Tensor:
        """Return the kernels (B, n, size, size), centred, of trails that were fitted at `zoom`."""
        places, weights = trails[:, :, :2], trails[:, :, 2].softmax(-1)
        middle = (places.amax(-1, keepdim=True) + places.amin(-1, keepdim=True)) / 2
        places = places - (middle + ops.dot(places, weights[:, :, None])) / 2
        axis = (torch.arange(size, device=trails.device).to(trails) - size // 2) * zoom
        spots = (-((places[..., None] - axis) / self.sigma).square() / 2).clamp_min(-20).exp()
        kernels = ops.matmul((spots[:, :, 1] * weights[..., None]).mT, spots[:, :, 0])
        return kernels / ops.total(kernels)
