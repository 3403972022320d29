"""The mean image of each field's stars."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Share
from kmtorch.ops.grouping import in_groups
from kmtorch.stars import sources
from kmtorch.stars.background import background, pixel_noise

BRIGHTEST, ROOM = 256, 128  # sources are looked at, but only one for so many pixels
ROUNDS = 3  # of detection; the first knows no kernel to match
REWEIGHTINGS = 5


class Stack(NamedTuple):
    """A stack holds the stars' mean image and its variance, each as (B, T, h, h)."""

    light: Tensor  # of about unit sum, and 0 where it is lost in the noise
    variance: Tensor


class Stars(NamedTuple):
    """The n brightest sources of each field, seen in T frames or channels. The stars come first."""

    places: Tensor  # (B, n, 2)
    weights: Tensor  # (B, n): from 0 for what is no star, to 1 for a bright one
    stamps: Tensor  # (B, T, n, h, h), each over its flux; NaN where nothing is known
    flux: Tensor  # (B, T, n, 1, 1); NaN for what is no star
    noise: Tensor  # (B, T, n, 1, 1): their variance on the sky; infinite for what is no star
    misfit: Tensor  # (B,): by what share a usual one differs from their mean, beyond the noise


@dataclass(frozen=True)
class Stacker:
    """Stars are the narrowest sources that are alike. Galaxies, blends and clipped cores are wider."""

    significance: Positive = 4.0  # a peak's least height, in deviations of what surrounds it
    scatter: Share = 0.1  # by which the areas of two stars differ, and their pixels

    def stars(
        self, images: Tensor, known: Tensor, photon: Tensor, size: int
    ) -> tuple[Stars, Stack]:
        """Return the stars of (B, T, H, W), on stamps of `size`.

        `known` is false on missing and clipped pixels. `photon` (B,) is the variance that a unit of
        light adds to the images' mean.
        """
        sides = [size * 2 // 3 | 1] * len(images)
        ground = background(images, sides[0])
        excess, spikes = sources.without_spikes(images - ground, pixel_noise(images))
        images, known, noise = excess + ground, known & ~spikes, pixel_noise(excess.mean(1))
        most = min(BRIGHTEST, images.shape[-2:].numel() // ROOM + 1)

        def sighted(side: int, images: Tensor, known: Tensor, *rest: Tensor) -> Stars:
            noise, photon, *light = rest
            excess = images - background(images, side)
            mean = excess.mean(1, keepdim=True)
            filtered = sources.matched(mean, *light) if light else ops.gaussian(mean, 1.0)
            places = sources.peaks(filtered, side, most)
            stamps = sources.stamps(excess.where(known, torch.nan), places, size)
            weights = self._weights(ops.centred_on(stamps.mean(1), (side, side)), noise)
            return self._measured(places, weights, stamps, side, noise, photon)

        stars = sighted(sides[0], images, known, noise, photon)
        for _ in range(ROUNDS - 1):
            light = _centred(self.stack(stars).light.mean(1, keepdim=True).clamp_min(0))
            # Narrow stars are told from their neighbours and from a nebula within a small window.
            sides = [min(size, side) for side in sources.sides_for(light)]
            stars = in_groups(sides, sighted, images, known, noise, photon, light)
        return stars, self.stack(stars)

    def stack(self, stars: Stars, nearness: Tensor | float = 1.0) -> Stack:
        """Return the stars' mean, in which Huber's weights keep out neighbours and defects."""
        weights = (stars.weights * nearness)[:, None, :, None, None] * stars.stamps.isfinite()
        stamps = stars.stamps.nan_to_num(0)
        light = (weights * stamps).sum(2, keepdim=True) / (weights.sum(2, keepdim=True) + 1e-12)
        # The brightest few count alike, so that none decides the wings alone.
        count = stars.noise.isfinite().sum(2, keepdim=True)
        place = ((count + 0.5).sqrt().long() + 1).minimum(count - 1).clamp_min(0)
        noise = stars.noise.maximum(stars.noise.sort(2).values.gather(2, place))
        for _ in range(REWEIGHTINGS):
            floor = self.scatter**2 / 4 * light.amax((-2, -1), keepdim=True)
            variance = noise + ((self.scatter * light).square() + floor.square() + 1e-18)
            precision = weights / variance * (1 + (stamps - light).square() / variance).rsqrt()
            total = precision.sum(2, keepdim=True) + 1e-12
            light = (precision * stamps).sum(2, keepdim=True) / total
        # Where the stars disagree by more than their noise, that is the measure.
        shares = precision / total
        spread = (shares * (stamps - light).square()).sum(2) * shares.square().sum(2)
        light, variance = sources.without_rim(light[:, :, 0])[0], spread.maximum(1 / total[:, :, 0])
        return Stack(light * _own(light, variance), variance)

    def _weights(self, cores: Tensor, noise: Tensor) -> Tensor:
        """Weigh the sources as stars, by a vote of each for its own area and against larger ones."""
        cores, spread = sources.without_rim(cores)
        # On a sky that is clipped at zero, a rim shows next to no noise.
        spread = spread.flatten(1).maximum(noise.flatten(1))
        heights, areas = sources.heights_and_areas(cores)
        signal = (heights / (self.significance * spread + 1e-12)).square()
        usable = (signal > 1) & ops.centred_on(cores, (3, 3)).isfinite().flatten(2).all(2)
        weights = (1 - 2 / (signal + 2)).where(usable, 0)
        gaps = (areas[..., None] / areas[:, None]).log() / self.scatter
        votes = ops.dot((-gaps.square() / 2).exp() - (gaps - 3).sigmoid(), weights[:, None])
        winner = votes.masked_fill(~usable[..., None], -torch.inf).argmax(1, keepdim=True)
        return weights * (gaps.take_along_dim(winner, 1)[:, 0].abs() < 2)

    def _measured(
        self,
        places: Tensor,
        weights: Tensor,
        stamps: Tensor,
        side: int,
        noise: Tensor,
        photon: Tensor,
    ) -> Stars:
        """Measure the stars, whose fluxes are the least-squares multiples of their mean shape."""
        weights, order = weights.sort(descending=True, stable=True)
        places, share = places.take_along_dim(order[..., None], 1), weights[:, None, :, None, None]
        stamps, listed = stamps.take_along_dim(order[:, None, :, None, None], 2), share > 0
        stamps, spread = sources.without_rim(stamps.where(listed, torch.nan))
        cores = ops.centred_on(stamps, (side, side))
        known, values = cores.isfinite(), cores.nan_to_num(0)
        share, heights = share * known, values.amax((-2, -1), keepdim=True).clamp_min(1e-12)
        shape = (share * values / heights).sum(2, True) / (share.sum(2, True) + 1e-12)
        shape = shape / ops.total(shape.clamp_min(1e-12))
        power = ops.total(shape.square() * known) + 1e-12
        flux = ops.total(shape * values) / power
        weights, flux = weights * (flux > 0).all(1).flatten(1), flux.where(flux > 0, 1)
        residual, usual, light = (values / flux - shape).mean(1), shape.mean(1), flux.mean(1)
        shot = photon.view(-1, 1, 1, 1) * usual.clamp_min(0)
        noise = (noise[:, None] / light).square() + shot / light
        near = ops.window_maximum((usual > self.scatter * usual.amax((2, 3), True)).to(noise), 3)
        left = ops.total((residual.square() - noise) * near * known.all(1)) / power.mean(1)
        # Their mean shape is nearer to them than the true one is.
        count, middle = weights.sum(1), _weighted_median(left.flatten(1), weights)
        misfit = (middle.clamp_min(0) * count / (count - weights[:, 0])).sqrt().nan_to_num(1, 1)
        noise = (spread / flux).square().where(listed, torch.inf)
        return Stars(places, weights, stamps / flux, flux.where(listed, torch.nan), noise, misfit)


def _own(light: Tensor, variance: Tensor) -> Tensor:
    """Mark the significant light joined to the peak. The rest is a neighbour's or a nebula's."""
    smooth, size = ops.gaussian(light, 0.7), light.shape[-1]
    clear = (smooth > 2 * ops.gaussian(variance.sqrt(), 0.7)).to(light.dtype)
    middle = ops.centred_on(ops.centred_on(smooth, (size // 2 | 1,) * 2), (size, size))
    reached = (middle >= middle.amax((-2, -1), keepdim=True)).to(light.dtype)
    for _ in range(size // 4):
        reached = ops.window_maximum(reached, 7) * clear
    return ops.window_maximum(reached, 3)


def _centred(light: Tensor) -> Tensor:
    """Return `light` (B, 1, h, h) around its bright part, so that a star stays where it was seen."""
    core, size = (light - light.amax((2, 3), True) / 5).clamp_min(0) + 1e-30, light.shape[-1]
    axis = torch.arange(size, device=light.device)
    centre = (
        torch.cat([ops.dot(core.sum(dim), axis) for dim in (3, 2)], 2) / core.sum((2, 3))[..., None]
    )
    return sources.stamps(light, centre, size)[:, :, 0].nan_to_num(0)


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    values, order = values.sort()
    below = weights.gather(1, order).cumsum(1) < weights.sum(1, keepdim=True) / 2
    return values.gather(1, below.sum(1, keepdim=True))[:, 0]
