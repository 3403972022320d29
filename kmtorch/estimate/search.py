"""The candidates that are tried beside the plain start."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Weight
from kmtorch.estimate.candidate import Candidate
from kmtorch.estimate.level import Scale
from kmtorch.estimate.retrieval import PhaseRetrieval
from kmtorch.evidence.model import EvidenceModel
from kmtorch.prepare.point_lights import PointLights
from kmtorch.prepare.scene import Scene


class Context(NamedTuple):
    """What a start may be made from."""

    scene: Scene
    scale: Scale  # the next finer one than that on which the candidates are compared
    evidence: EvidenceModel
    lights: PointLights | None
    seed: int


class Proposal(ABC):
    @abstractmethod
    def __call__(self, context: Context) -> Candidate | None: ...


@dataclass(frozen=True)
class Compact(Proposal):
    """A smaller support has no room for the scene's own lines and shapes."""

    size: Count = 8  # px

    def __call__(self, context: Context) -> Candidate | None:
        support = self.size / context.scale.full_size
        return Candidate(support=support) if support < 1 else None


@dataclass(frozen=True)
class Spectral(Proposal):
    """Starts from the kernel that the power spectrum suggests, which needs no edges."""

    retrieval: PhaseRetrieval = PhaseRetrieval()
    handicap: Weight = 0.4  # it is made from the spectrum that then scores it, which flatters it

    def __call__(self, context: Context) -> Candidate:
        zoom, size = context.scale.zoom, context.scale.size
        found = self.retrieval(context.scene.zoomed(zoom), size, context.evidence, context.seed)
        return Candidate(found, zoom, handicap=self.handicap)


@dataclass(frozen=True)
class Streak(Proposal):
    """Starts from the trail of a small light, in a dark scene that has any."""

    def __call__(self, context: Context) -> Candidate | None:
        lit: Tensor | None = context.scene.lit
        if context.lights is None or lit is None:
            return None
        kernels = context.lights.typical(lit, context.scale.full_size)
        found = (ops.total(kernels).flatten() > 0).tolist()
        images = [image for image, has in enumerate(found) if has]
        return Candidate(kernels[images], images=tuple(images)) if images else None


@dataclass(frozen=True)
class Search:
    candidates: dict[str, Proposal] = field(
        default_factory=lambda: {
            "compact": Compact(),
            "spectral": Spectral(),
            "streak": Streak(),
        }
    )

    def __call__(self, context: Context) -> list[Candidate]:
        return [made for propose in self.candidates.values() if (made := propose(context))]
