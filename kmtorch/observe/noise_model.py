"""The one model of an image's noise, which the loop, the selection and the last pass all use.

Its variance is read + photon × intensity. Demosaicing, compression and resampling take noise out of
the finest scale, which is the only one where it can be measured apart from the scene. What limits a
restoration is its level at the frequencies where the blurred scene sinks into it. A small network
reads that level from the image's band energies. `experiments/train_noise_model.py` trains it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.constants import Count
from kmtorch.observe import bandpass
from kmtorch.observe.noise import white_noise
from kmtorch.ops.perceptron import network, stored

WEIGHTS = "observe/noise_model.npz"


class Spectrum(NamedTuple):
    """What the network reads of each image."""

    excess: Tensor  # the noise's variance where it matters, over that at the finest scale
    bandwidth: Tensor  # the root of the share of all frequencies at which the scene beats the noise
    radius: Tensor  # px, within which most of the blur's light falls

    def zoomed(self, zoom: float) -> "Spectrum":
        excess, bandwidth, radius = self
        return Spectrum(excess, (bandwidth / zoom).clamp_max(1), radius * zoom)


def features(images: Tensor, gaps: Tensor, read: Tensor, photon: Tensor) -> Tensor:
    """Return the network's input (B, n), from images (B, C, h, w) and their white noise (B,)."""
    read, photon = read[:, None, None] + 1e-11, photon[:, None, None]
    bands = bandpass.band_energies(images, gaps, read, photon)
    whole = (read + photon / 2).flatten()
    area = torch.full_like(whole, images.shape[1] * images.shape[2] * images.shape[3])
    others = whole.log10() / 2, read.flatten() / whole, area.clamp_max(2**17).log10()
    return torch.cat([bands, torch.stack(others, 1)], 1)


@dataclass(frozen=True)
class NoiseModel:
    least_blocks: Count = 8  # fewer are a lone source in a noiseless image
    coloured: bool = True  # False takes the noise to be white

    def __call__(
        self, frames: Tensor, low: Tensor, scale: Tensor, filled: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Spectrum]:
        """Return the read and photon terms of `(frames - low) / scale`, each as (B, 1, 1, 1, 1)."""
        seen = frames if filled is None else frames.masked_fill(filled, torch.nan)
        read, photon = white_noise(seen, low, scale, self.least_blocks)
        one = torch.ones_like(read)
        if min(frames.shape[-2:]) < bandpass.LEAST_SIDE or not self.coloured:
            return read, photon, Spectrum(one, one, one * min(frames.shape[-2:]) / 8)
        planes = ((bandpass.tiles(frames[:, 0]) - low[:, 0, ..., None]) / scale).flatten(1, 2)
        gaps = bandpass.tiles(seen[:, 0]).flatten(1, 2).isfinite().logical_not()
        layers = stored(WEIGHTS, frames)
        logs = network(features(planes, gaps, read.flatten(), photon.flatten()), layers)
        excess, *others = logs.T.reshape(-1, *one.shape)
        # A correction within the network's own error is dropped, so white noise keeps its level.
        excess = excess * -(-excess.square()).expm1()
        spectrum = Spectrum(excess.exp(), *(other.exp() for other in others))
        return read * spectrum.excess, photon * spectrum.excess, spectrum
