"""Which scales the loop visits, for how many rounds, and under which weight."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from kmtorch.config.constants import Positive, Ratio, Share, Steps, Weight, Whole
from kmtorch.config.settings import check_starts
from kmtorch.estimate.candidate import Entrant
from kmtorch.estimate.level import Scale
from kmtorch.kernels.centring import Centring
from kmtorch.kernels.model import Kernel


@dataclass(frozen=True)
class Schedule:
    """What all schedules have, and how they behave on a single scale."""

    rounds: Steps = 5  # on each scale
    tolerance: Weight = 0.0  # ε: an image's level ends once K and I both change by less
    from_blurred: bool = False  # the first latent image is B itself, as the paper prints it
    weight: Positive | None = None  # the image prior's in the first round, if not its own
    decay: Positive | None = None  # divides that every round, if not the prior's own
    least_weight: Weight | None = None  # ends that decay
    border: Weight = 0.36  # kernel sizes: edges nearer the frame's border are not fitted on
    seed: Whole = 0

    @property
    def start_count(self) -> int:
        return 1

    def scales(self, size: int) -> list[Scale]:
        """Return the scales, from coarse to fine."""
        return [Scale(0, 1, 1.0, size)]

    def selection(self, scales: list[Scale]) -> Scale:
        """Return the scale on which given kernels enter."""
        return scales[0]

    def comparison(self, scales: list[Scale], side: float) -> Scale:
        """Return the scale after which the entrants are compared, for an image of this `side`."""
        return self.selection(scales)

    def entry(self, entrant: Entrant, scales: list[Scale]) -> int:
        """Return the number of the scale on which `entrant` starts."""
        return 0

    def last(self, bandwidth: Tensor, scales: list[Scale]) -> Tensor:
        """Return the number of the finest scale that each image is fitted on."""
        return torch.full_like(bandwidth, len(scales) - 1)

    def first_sigma(self, size: int) -> float | None:
        return None

    def fits_on(self, scale: Scale) -> bool:
        return True

    def fineness(self, progress: float) -> float:
        return 0.0

    def decayed(self, weight: Tensor, decay: float) -> Tensor:
        if self.least_weight is None or decay <= 1:
            return weight / decay
        return (weight / decay).clamp_min(self.least_weight)

    def upsampled(self, kernel: Kernel, below: Scale, scale: Scale) -> Kernel:
        return kernel

    def finished(self, kernel: Kernel, samples: Tensor) -> Kernel:
        return kernel


@dataclass(frozen=True)
class SingleScale(Schedule):
    """The loop runs on the image as it is, from a wide first kernel."""

    sigma: Positive = 4.5  # px, on a grid of 31 or more

    def first_sigma(self, size: int) -> float:
        return self.sigma * min(1.0, size / 31)


@dataclass(frozen=True)
class Pyramid(Schedule):
    """Coarse to fine, from a kernel that is nearly a point, as in Fergus et al. (SIGGRAPH 2006)."""

    coarsening: Ratio = 2**0.5
    coarsest: Positive = 3.7  # px, the kernel's side on the first scale
    skip_finest: bool = False  # the full-size kernel is only enlarged
    starts: Annotated[int, check_starts] = 1  # first kernels: a point, and then short trails
    # A given kernel enters on the first scale above this, since coarser ones would forget it.
    # Candidates are compared there too, unless the image is small.
    selection_zoom: Share = 0.45
    least_side: Weight = 90  # px; candidates of a smaller image are compared on a finer scale
    # The working scale is the first at this many times the image's bandwidth. Finer ones hold only
    # noise, which would make the kernel ragged.
    oversampling: Positive | None = 2.7
    centring: Centring = Centring()

    @property
    def start_count(self) -> int:
        return self.starts

    def scales(self, size: int) -> list[Scale]:
        top = max(1, round(math.log(size / self.coarsest, self.coarsening)))
        return [Scale(n, top + 1, self.coarsening ** (n - top), size) for n in range(top + 1)]

    def selection(self, scales: list[Scale]) -> Scale:
        return scales[min(sum(s.zoom < self.selection_zoom for s in scales), len(scales) - 2)]

    def comparison(self, scales: list[Scale], side: float) -> Scale:
        later = scales[self.selection(scales).number :]
        return next((s for s in later if s.zoom * side >= self.least_side), later[-1])

    def entry(self, entrant: Entrant, scales: list[Scale]) -> int:
        return 0 if entrant.kernels is None else self.selection(scales).number

    def last(self, bandwidth: Tensor, scales: list[Scale]) -> Tensor:
        if self.oversampling is None:
            return super().last(bandwidth, scales)
        number = len(scales) - 1 + (self.oversampling * bandwidth).log() / math.log(self.coarsening)
        return number.ceil().clamp(self.selection(scales).number, len(scales) - 1)

    def fits_on(self, scale: Scale) -> bool:
        return scale.zoom < 1 or not self.skip_finest

    def fineness(self, progress: float) -> float:
        return progress

    def upsampled(self, kernel: Kernel, below: Scale, scale: Scale) -> Kernel:
        kernel = self.centring.between_levels(kernel, below.zoom if scale.zoom == 1 else None)
        return kernel.enlarged(scale.zoom / below.zoom, scale.size, scale.fineness)

    def finished(self, kernel: Kernel, samples: Tensor) -> Kernel:
        return self.centring.at_last(kernel.finished(samples))
