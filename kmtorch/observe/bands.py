"""Channels that are no colours of one picture: bands of unlike scale or noise, and bands of classes.

Images are (B, C, H, W), in any units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.constants import Count, Positive, Share

LINES = 96  # at most, along each axis, are read
LAG = 3  # px, across which a blurred edge stands out of the noise


def _lines(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return a sample of the rows and one of the columns, each as (B, C, n, length)."""
    rows, columns = (v.detach()[..., :: -(-v.shape[-2] // LINES), :] for v in (images, images.mT))
    return rows, columns


class Mix(NamedTuple):
    """How an image's channels go together."""

    apart: Tensor  # (B,): each is restored alone, at its own scale and noise
    weights: Tensor  # (B, 1, C, 1, 1), in the grey image that the kernel is estimated on


@dataclass(frozen=True)
class Bands:
    """The last pass predicts each channel's edges by those of the channels' mean.

    That serves colours. It prints the bright bands into a faint one, and a noisy band into all.
    """

    misprediction: Positive = 1.0  # of a channel's own edges; over 1, no prediction is better
    most_classes: Count = 32
    evenness: Share = 0.5  # of a band of classes equals its neighbour; measured light has noise

    def mix(self, images: Tensor) -> Mix:
        """Return which images are stacks of unlike bands, and the bands' weights by their signal."""
        peak = images.detach().nan_to_num(0, 0, 0).abs().amax((1, 2, 3))[:, None, None] + 1e-30

        def steps(lag: int, order: int = 1) -> Tensor:
            each = (lines[..., ::lag].diff(order).flatten(2) for lines in _lines(images))
            return torch.cat(list(each), 2).nan_to_num(0, 0, 0) / peak

        fine, edges = steps(1), steps(LAG)
        own, left = (x.square().mean(2) for x in (fine, fine - fine.mean(1, keepdim=True)))
        apart = ((left > self.misprediction * own) & (own > 0)).any(1)
        energy, noise = edges.square().mean(2) + 1e-30, steps(1, 2).square().mean(2) / 3
        clarity = (1 - noise / energy).clamp_min(0.01).square() * (own > 0)
        best = edges.take_along_dim(clarity.argmax(1)[:, None, None], 1)
        # A band may be dark where the others are bright, as the near infrared is beside the red.
        weights = (clarity * energy.rsqrt()).copysign((edges * best).mean(2))
        weights = weights / (weights.abs().amax(1, keepdim=True) + 1e-30)
        weights = weights * (weights.square().mean(1, keepdim=True) + 1e-30).rsqrt()
        return Mix(apart, weights.where(apart[:, None], 1)[:, None, :, None, None])

    def classes(self, images: Tensor) -> Tensor:
        """Return the bands (B, C) that hold a few codes in even areas, where another band has noise."""
        lines = _lines(images)[0]
        ordered = lines.flatten(2).sort(2).values
        few = (ordered.diff(dim=2) > 0).sum(2) < self.most_classes
        # The lowest value does not count, since a faint band has no photon in most of its pixels.
        lit = lines[..., 1:] > ordered[..., :1, None]
        even = (lit & (lines.diff(dim=3) == 0)).sum((2, 3)) / lit.sum((2, 3)).clamp_min(1)
        noisy = ((even < self.evenness / 2) & ~few).any(1, keepdim=True)
        return few & (even > self.evenness) & noisy
