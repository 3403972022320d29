"""Which levels the loop visits, for how many rounds, and under which weight."""

import math
from dataclasses import dataclass

from torch import Tensor

from kmtorch.constants import Positive, Ratio, Share, Steps, Weight, Whole
from kmtorch.estimate.level import Rung
from kmtorch.estimate.starts import Starts
from kmtorch.kernels.centring import Centring
from kmtorch.kernels.model import Kernel


@dataclass(frozen=True)
class Schedule:
    """What all schedules have, and how they behave on a single level."""

    rounds: Steps = 5  # on each level
    tolerance: Weight = 0.0  # ε: an image's level ends once K and I both change by less
    from_blurred: bool = False  # the first latent image is B itself, as the paper prints it
    weight: Positive | None = None  # the image prior's in the first round, if not its own
    decay: Positive | None = None  # divides that every round, if not the prior's own
    border: Weight = 0.36  # kernel sizes: edges nearer the frame's border are not fitted on
    seed: Whole = 0

    def rungs(self, size: int) -> list[Rung]:
        """Coarse to fine."""
        return [Rung(0, 1, 1.0, size)]

    def after_guess(self, rungs: list[Rung]) -> list[Rung]:
        """Those that a kernel from the user passes through."""
        return rungs

    def contest(self) -> Starts:
        return Starts()

    def first_sigma(self, size: int) -> float | None:
        return None

    def fits_on(self, rung: Rung) -> bool:
        return True

    def ascent(self, progress: float) -> float:
        return 0.0

    def decayed(self, weight: Tensor, decay: float) -> Tensor:
        return weight / decay

    def raised(self, kernel: Kernel, below: Rung, rung: Rung) -> Kernel:
        return kernel

    def finished(self, kernel: Kernel) -> Kernel:
        return kernel


@dataclass(frozen=True)
class SingleScale(Schedule):
    """The image as it is, from a wide first kernel."""

    sigma: Positive = 4.5  # px, on a grid of 31 or more

    def first_sigma(self, size: int) -> float:
        return self.sigma * min(1.0, size / 31)


@dataclass(frozen=True)
class Pyramid(Schedule):
    """Coarse to fine, from a kernel that is nearly a point."""

    coarsening: Ratio = 2**0.5
    coarsest: Positive = 3.7  # px, the kernel's side on the first level
    skip_finest: bool = False  # the full-size kernel is only enlarged
    guess_zoom: Share = 0.45  # a user's kernel enters above this: coarser levels would forget it
    least_weight: Weight = 6e-4  # ends the decay, as in Pan et al.
    starts: Starts = Starts()
    centring: Centring = Centring()

    def rungs(self, size: int) -> list[Rung]:
        top = max(1, round(math.log(size / self.coarsest, self.coarsening)))
        return [Rung(n, top + 1, self.coarsening ** (n - top), size) for n in range(top + 1)]

    def after_guess(self, rungs: list[Rung]) -> list[Rung]:
        return rungs[min(sum(rung.zoom < self.guess_zoom for rung in rungs), len(rungs) - 2) :]

    def contest(self) -> Starts:
        return self.starts

    def fits_on(self, rung: Rung) -> bool:
        return rung.zoom < 1 or not self.skip_finest

    def ascent(self, progress: float) -> float:
        return progress

    def decayed(self, weight: Tensor, decay: float) -> Tensor:
        return (weight / decay).clamp_min(self.least_weight) if decay > 1 else weight / decay

    def raised(self, kernel: Kernel, below: Rung, rung: Rung) -> Kernel:
        kernel = self.centring.between_levels(kernel, below.zoom if rung.zoom == 1 else None)
        return kernel.enlarged(rung.zoom / below.zoom, rung.size, rung.ascent)

    def finished(self, kernel: Kernel) -> Kernel:
        return self.centring.at_last(kernel.finished())
