"""A way to a kernel: what it is made from, and how it enters the comparison."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from kmtorch.config.constants import Real
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.model import Kernel
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.scene import Scene
from kmtorch.priors.ground import Ground
from kmtorch.select.evidence import EvidenceModel


class Entrant(NamedTuple):
    """A first kernel for the loop. Each becomes a row of one batch, for every image."""

    name: str = "point"
    kernels: Tensor | Mixture | None = None  # one per image and frame; None starts from a point
    zoom: float = 1.0  # of those kernels, against the image
    start: int = 0  # without them: which of the model's first kernels
    handicap: Tensor | float = 0.0  # (B,), taken off its score
    ground: Ground | None = None  # that its latent image is pulled towards


@dataclass(frozen=True, eq=False)
class SearchProblem:
    """What a `Candidate` is given. Images run from about 0 to 1.

    Attributes:
        size: The side h of the kernel's grid.
    """

    size: int
    _scene: Scene
    _evidence: EvidenceModel
    _lights: PointLights | None
    _seed: int
    _found: Kernel | None = None

    @property
    def blurred(self) -> Tensor:
        """The region (B, C, H, W) that the kernel is estimated on."""
        return self._scene.frames[:, 0]

    @property
    def variance(self) -> Tensor:
        """The variance (B, 1, 1, 1) of the noise."""
        return self._scene.variance

    @property
    def kernel(self) -> Tensor | None:
        """The kernels (B, h, h) that the loop has found, or None before it has run."""
        return None if self._found is None else self._found.pixels


class Candidate(ABC):
    """A kernel that is proposed for each image, and that the score ranks against all others.

    Subclass it, write `__call__`, and pass an instance under a name in `search.candidates`.

    Attributes:
        starts: Whether the loop starts from the kernel, and improves it.
        competes: Whether the kernel competes as it is, after the loop.
        handicap: It is taken off the kernel's score.

    Examples:
        >>> class Box(kmtorch.parts.Candidate):
        ...     def __call__(self, problem):
        ...         return problem.blurred.new_ones(len(problem.blurred), 3, 3)
        >>> own = {"search.candidates.box": Box()}
        >>> result = kmtorch.deblur(kmtorch.simulate.dead_leaves(48), **own)
        >>> "box" in [candidate.name for candidate in result.trace.candidates]
        True
    """

    starts: bool = True
    competes: bool = False
    handicap: Real = 0.0
    _simple: ClassVar[bool] = False  # it is symmetric, and has a handful of parameters

    @abstractmethod
    def __call__(self, problem: SearchProblem) -> Tensor | Mixture | None:
        """Return kernels (B, h, w) of any scale, with zeros for an image that gets none; or None."""

    def _serves(self, problem: SearchProblem) -> bool:
        """Return whether any image may get a kernel. Only here may the host wait for the device."""
        return True

    def _as_mixture(self, kernels: Tensor | Mixture, found: Kernel, samples: Tensor) -> Kernel:
        """Return `kernels` in the model of the loop's own, which are `found`."""
        return found.model.like(kernels, found)
