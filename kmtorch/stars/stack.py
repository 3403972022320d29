"""The mean image of one field's stars."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Share
from kmtorch.stars import sources
from kmtorch.stars.background import background, pixel_noise

BRIGHTEST = 256  # sources are looked at
ROUNDS = 3  # of detection; the first knows no kernel to match
REWEIGHTINGS = 5


class Stack(NamedTuple):
    """Each is (T, h, h)."""

    light: Tensor  # of about unit sum, and 0 where it is lost in the noise
    variance: Tensor


class Stars(NamedTuple):
    """n sources, seen in T frames or channels."""

    places: Tensor  # (n, 2)
    weights: Tensor  # (n,): from 0 for what is no star, to 1 for a bright one
    stamps: Tensor  # (T, n, h, h), each over its flux; NaN where nothing is known
    flux: Tensor  # (T, n, 1, 1)
    noise: Tensor  # (T, n, 1, 1): their variance on the sky
    misfit: Tensor  # (): by what share a usual one differs from their mean, beyond the noise


@dataclass(frozen=True)
class Stacker:
    """Stars are the narrowest sources that are alike. Galaxies, blends and clipped cores are wider."""

    significance: Positive = 4.0  # a peak's least height, in deviations of what surrounds it
    scatter: Share = 0.1  # by which the areas of two stars differ, and their pixels

    def stars(
        self, images: Tensor, known: Tensor, photon: Tensor, size: int
    ) -> tuple[Stars, Stack]:
        """Of (T, H, W), on stamps of `size`. `known` is false on missing and clipped pixels.

        `photon` is the variance that a unit of light adds to the images' mean.
        """
        side, light = size * 2 // 3 | 1, None
        ground = background(images, side)
        excess, spikes = sources.without_spikes(images - ground, pixel_noise(images))
        images, known, noise = excess + ground, known & ~spikes, pixel_noise(excess.mean(0))
        for number in range(1, ROUNDS + 1):
            excess = images - background(images, side)
            mean = excess.mean(0, keepdim=True)
            filtered = ops.gaussian(mean, 1.0) if light is None else sources.matched(mean, light)
            places = sources.peaks(filtered, side, BRIGHTEST)
            stamps = sources.stamps(excess.where(known, torch.nan), places, size)
            weights = self._weights(ops.centred_on(stamps.mean(0), (side, side)), noise)
            stars = self._measured(places, weights, stamps, side, noise, photon)
            stack = self.stack(stars)
            if number == ROUNDS or not stars.weights.any():
                break
            light = _centred(stack.light.mean(0).clamp_min(0))
            # Narrow stars are told from their neighbours and from a nebula within a small window.
            side = min(size, sources.side_for(light))
        return stars, stack

    def stack(self, stars: Stars, nearness: Tensor | float = 1.0) -> Stack:
        """Huber's weights keep out each stamp's neighbours and defects."""
        weights = (stars.weights * nearness)[:, None, None] * stars.stamps.isfinite()
        stamps = stars.stamps.nan_to_num(0)
        light = (weights * stamps).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-12)
        # The brightest few count alike, so that none decides the wings alone.
        count = stamps.shape[1]
        noise = stars.noise.maximum(
            stars.noise.sort(1).values[:, min(math.isqrt(count) + 1, count - 1), None]
        )
        for _ in range(REWEIGHTINGS):
            floor = self.scatter**2 / 4 * light.amax((-2, -1), keepdim=True)
            variance = noise + (self.scatter * light).square() + floor.square() + 1e-18
            precision = weights / variance * (1 + (stamps - light).square() / variance).rsqrt()
            total = precision.sum(1, keepdim=True) + 1e-12
            light = (precision * stamps).sum(1, keepdim=True) / total
        # Where the stars disagree by more than their noise, that is the measure.
        shares = precision / total
        spread = (shares * (stamps - light).square()).sum(1) * shares.square().sum(1)
        light, variance = sources.without_rim(light[:, 0])[0], spread.maximum(1 / total[:, 0])
        return Stack(light * _own(light, variance), variance)

    def _weights(self, cores: Tensor, noise: Tensor) -> Tensor:
        """Sources vote for their own area, and against any larger one. The winner's like are stars."""
        cores, spread = sources.without_rim(cores)
        spread = spread.maximum(noise)  # on a sky that is clipped at zero, a rim shows next to none
        heights, areas = sources.heights_and_areas(cores)
        signal = (heights / (self.significance * spread.flatten() + 1e-12)).square()
        whole = ops.centred_on(cores, (3, 3)).isfinite().flatten(1).all(1)
        usable = (signal > 1) & whole
        weights = (1 - 2 / (signal + 2)).where(usable, 0)
        gaps = (areas[:, None] / areas).log() / self.scatter
        votes = (((-gaps.square() / 2).exp() - (gaps - 3).sigmoid()) * weights).sum(1)
        return weights * (gaps[votes.masked_fill(~usable, -torch.inf).argmax()].abs() < 2)

    def _measured(
        self,
        places: Tensor,
        weights: Tensor,
        stamps: Tensor,
        side: int,
        noise: Tensor,
        photon: Tensor,
    ) -> Stars:
        """Fluxes are the least-squares multiples of the stamps' mean shape."""
        kept = weights.argsort(descending=True)[: max(1, int((weights > 0).sum()))]
        places, weights, (stamps, spread) = (
            places[kept],
            weights[kept],
            sources.without_rim(stamps[:, kept]),
        )
        cores = ops.centred_on(stamps, (side, side))
        known, values = cores.isfinite(), cores.nan_to_num(0)
        share = weights[:, None, None] * known
        heights = values.amax((-2, -1), keepdim=True).clamp_min(1e-12)
        shape = (share * values / heights).sum(1, keepdim=True) / (
            share.sum(1, keepdim=True) + 1e-12
        )
        shape = shape / ops.total(shape.clamp_min(1e-12))
        power = ops.total(shape.square() * known) + 1e-12
        flux = ops.total(shape * values) / power
        weights, flux = weights * (flux > 0).all(0).flatten(), flux.where(flux > 0, 1)
        residual = (values / flux - shape).mean(0) * known.all(0)
        noise = (noise / flux.mean(0)).square() + photon * shape.mean(0).clamp_min(0) / flux.mean(0)
        near = ops.window_maximum((shape.mean(0) > self.scatter * shape.mean(0).max()).to(noise), 3)
        left = ops.total((residual.square() - noise) * near * known.all(0)) / power.mean(0)
        # Their mean shape is nearer to them than the true one is.
        count = weights.sum()
        misfit = (
            _weighted_median(left.flatten(), weights).clamp_min(0) * count / (count - weights[0])
        )
        misfit = misfit.sqrt().nan_to_num(1, 1)
        return Stars(places, weights, stamps / flux, flux, (spread / flux).square(), misfit)


def _own(light: Tensor, variance: Tensor) -> Tensor:
    """The significant light that is joined to the peak. The rest is a neighbour's or a nebula's."""
    smooth, size = ops.gaussian(light, 0.7), light.shape[-1]
    clear = (smooth > 2 * ops.gaussian(variance.sqrt(), 0.7)).to(light.dtype)
    middle = ops.centred_on(ops.centred_on(smooth, (size // 2 | 1,) * 2), (size, size))
    reached = (middle >= middle.amax((-2, -1), keepdim=True)).to(light.dtype)
    for _ in range(size // 4):
        reached = ops.window_maximum(reached, 7) * clear
    return ops.window_maximum(reached, 3)


def _centred(light: Tensor) -> Tensor:
    """On the centroid of its bright part, so that a restored star lies where it was seen."""
    core, size = (light - light.max() / 5).clamp_min(0) + 1e-30, len(light)
    axis = torch.arange(size, device=light.device)
    centre = torch.stack([(core.sum(dim) * axis).sum() for dim in (1, 0)]) / core.sum()
    return sources.stamps(light[None], centre[None], size)[0, 0].nan_to_num(0)


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    values, order = values.sort()
    return values[(weights[order].cumsum(0) < weights.sum() / 2).sum()]
