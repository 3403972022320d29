"""How much the last pass smooths: the data is worth less, the noisier it is and the worse the kernel."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Share, Weight
from kmtorch.evidence.reading import Reading
from kmtorch.prepare.survey import Survey

USUAL_VARIANCE, USUAL_COMPACTNESS = 1e-4, 0.03  # the units of the weights


class Weights(NamedTuple):
    error: Tensor  # (B, 1, 1, 1, 1): the variance that the model's error adds to the noise's
    prior: Tensor  # (B, 1, 1, 1): the unit of the priors' weights
    softness: Tensor | None = None  # (B, 1, 1, 1): s in a last step I ← I - s·∇ᵀ∇I


def _compactness(kernel: Tensor) -> Tensor:
    return ops.total(kernel.square()).mean(1, keepdim=True)


@dataclass(frozen=True)
class Balance:
    """The prior's weight is (σ² + least² + kernel²·min(‖K‖², most))^power."""

    least: Positive = 0.0015  # of the range; no camera's blur is modelled better
    kernel: Weight = 0.075  # a sharp kernel's errors reach high frequencies
    most: Weight = 0.1  # beyond it a kernel is nearly an impulse, with little left to get wrong
    power: Weight = 0.85

    def __call__(self, facts: Survey, kernel: Tensor, reading: Reading) -> Weights:
        """`kernel` is (B, T, h, w)."""
        error = self._error(kernel)
        relative = (facts.variance + error)[:, 0] / (USUAL_VARIANCE * kernel.shape[1])
        return Weights(error, USUAL_VARIANCE * ops.raised(relative, self.power))

    def _error(self, kernel: Tensor) -> Tensor:
        compactness = _compactness(kernel)[..., None].clamp_max(self.most)
        return self.least**2 + self.kernel**2 * compactness


@dataclass(frozen=True)
class MeasuredBalance(Balance):
    """The prior's weight is gain·σ²^noise_power·N^floor_power·‖K‖²^width_power + camera·p.

    N is the floor of the image's spectrum under this kernel. It is the noise where the kernel is
    right, and rises where the image has power at the kernel's zeros, which is what would ring.
    p is 1 where the noise shows a camera's or a codec's processing, which no kernel fits exactly.
    """

    gain: Positive = 1.7
    noise_power: Weight = 0.38
    floor_power: Weight = 0.49
    width_power: Weight = 0.12
    camera: Weight = 1.1
    camera_frames: Weight = 0.25  # divides that by frames^this: its errors are much the same in all
    camera_width: Weight = 0.35  # multiplies it by ‖K‖²^this: a long trail leaves fainter detail
    night: Weight = 0.22  # p at least, among clipped lights, where the tone curve bends most
    # Rounds N's logarithm. N has no gradient, so for a true one it must not follow a small change.
    grain: Weight = 0.0
    shared_noise: Share = 0.6  # p, if the colour channels have the same noise, as after demosaicing
    softness: Share = 0.1  # there too, since demosaicing leaves no detail of a single pixel

    def __call__(self, facts: Survey, kernel: Tensor, reading: Reading) -> Weights:
        floor, own = (part[:, None, None, None] for part in (reading.floor, reading.noise))
        if self.grain:
            floor, own = (((x.log() / self.grain).round() * self.grain).exp() for x in (floor, own))
        noise, frames = facts.variance[:, 0], kernel.shape[1]
        # The spectrum is that of the channels' mean, which has less noise than each of them.
        floor = floor.nan_to_num(0, 0) + (noise - own).clamp_min(0)
        compactness = _compactness(kernel).clamp_max(self.most) / USUAL_COMPACTNESS
        weight = self.gain * USUAL_VARIANCE * ops.raised(compactness, self.width_power)
        for variance, power in ((noise, self.noise_power), (floor, self.floor_power)):
            weight = weight * ops.raised(
                (variance + self.least**2) / (USUAL_VARIANCE * frames), power
            )
        processed, channels = facts.processed[:, 0], facts.offset.shape[2]
        softness = None
        if channels > 1:
            correlation = (channels * own / (noise + 1e-12) - 1) / (channels - 1)
            processed = processed.maximum(self.shared_noise * correlation.clamp(0, 1))
            softness = self.softness * (2 * correlation - 1).clamp(0, 1)
        processed = processed.maximum(self.night * facts.glare[:, 0].to(processed.dtype))
        camera = self.camera * USUAL_VARIANCE / frames**self.camera_frames * processed
        camera = camera * ops.raised(compactness.clamp_max(1), self.camera_width)
        return Weights(self._error(kernel), weight + camera, softness)
