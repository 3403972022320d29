"""The candidates that are tried beside the plain start."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Weight
from kmtorch.estimate.candidate import Candidate, Context
from kmtorch.estimate.defocus import DefocusFit
from kmtorch.estimate.retrieval import PhaseRetrieval
from kmtorch.estimate.simpler import Defocus, SimplerModel, Spot
from kmtorch.kernels.parametric import discs


class Proposal(ABC):
    @abstractmethod
    def __call__(self, context: Context) -> Candidate | None: ...


@dataclass(frozen=True)
class Compact(Proposal):
    """A small support has no room for the scene's own lines and shapes."""

    share: Positive = 0.6  # of the blur's radius, as the noise model reads it

    def __call__(self, context: Context) -> Candidate:
        radius = self.share * context.scene.spectrum.radius.detach().flatten(1) + 1
        return Candidate(radius=radius)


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
class Disc(Proposal):
    """Starts from the defocus that best fits the power spectrum. From a point, a wide one is missed."""

    def __call__(self, context: Context) -> Candidate:
        zoom, size = context.scale.zoom, context.scale.size
        radius = context.defocus(context.scene.zoomed(zoom), context.evidence, size)
        return Candidate(discs(radius[:, 0], size), zoom)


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
            "disc": Disc(),
            "spectral": Spectral(),
            "streak": Streak(),
        }
    )
    simpler: dict[str, SimplerModel] = field(
        default_factory=lambda: {"spot": Spot(), "defocus": Defocus()}
    )
    defocus: DefocusFit = DefocusFit()

    def __call__(self, context: Context) -> list[Candidate]:
        return [made for propose in self.candidates.values() if (made := propose(context))]
