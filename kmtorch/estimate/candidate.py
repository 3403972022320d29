"""One way to a kernel, and what it is made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from kmtorch.estimate.defocus import DefocusFit
from kmtorch.estimate.level import Scale
from kmtorch.kernels.mixture import Mixture
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.scene import Scene
from kmtorch.select.evidence import EvidenceModel


class Candidate(NamedTuple):
    """Where the loop starts, and how it runs. Every candidate becomes a row of one batch."""

    kernels: Tensor | Mixture | None = None  # one per image and frame; None starts from a point
    zoom: float = 1.0  # of those kernels, against the image
    start: int = 0  # without them: which of the model's first kernels
    handicap: float = 0.0  # taken off its score when the candidates are compared
    images: Tensor | None = None  # those of the batch that it is for, if not all


@dataclass(frozen=True, eq=False)
class Context:
    """What a candidate may be made from."""

    scene: Scene
    scale: Scale  # the next finer one than that on which the candidates are compared
    evidence: EvidenceModel
    lights: PointLights | None
    seed: int
    defocus_fit: DefocusFit

    @cached_property
    def defocus_radius(self) -> Tensor:
        return self.defocus_fit(self.scene, self.evidence, self.scale.full_size)
