"""The candidates that are tried beside the plain start."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Weight
from kmtorch.estimate.candidate import Candidate, Context
from kmtorch.estimate.defocus import DefocusFit
from kmtorch.estimate.retrieval import PhaseRetrieval
from kmtorch.estimate.simpler import Defocus, SimplerModel, Spot
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.parametric import discs


class Proposal(ABC):
    @abstractmethod
    def __call__(self, context: Context) -> Candidate | None: ...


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
        disc = discs(context.defocus_radius[:, 0] * zoom, size)
        # A faint tilt, or in float64 rounding would choose how something so symmetric is split.
        _, x, y, _, xy, _ = monomials(size, disc).view(-1, size, size)
        return Candidate(disc * (1 + 1e-11 * (3 * x + 7 * y + xy)), zoom)


@dataclass(frozen=True)
class Streak(Proposal):
    """Starts from the trail of a small light, in a night scene that has any."""

    lead: Weight = 1.0  # added to its score, since it was measured and not fitted to the scene

    def __call__(self, context: Context) -> Candidate | None:
        lit: Tensor | None = context.scene.lit
        if context.lights is None or lit is None:
            return None
        if not len(dark := context.scene.night.flatten().nonzero()[:, 0]):
            return None
        kernels = context.lights.typical(lit[dark], context.scale.full_size)
        found = (ops.total(kernels).flatten() > 0).nonzero()[:, 0]
        return (
            Candidate(kernels[found], handicap=-self.lead, images=dark[found])
            if len(found)
            else None
        )


@dataclass(frozen=True)
class Search:
    candidates: dict[str, Proposal] = field(
        default_factory=lambda: {
            "disc": Disc(),
            "spectral": Spectral(),
            "streak": Streak(),
        }
    )
    simpler: dict[str, SimplerModel] = field(
        default_factory=lambda: {"spot": Spot(), "defocus": Defocus()}
    )
    defocus: DefocusFit = DefocusFit()
    margin: Weight = 0.4  # models that score within this of the best are averaged with it

    def __call__(self, context: Context) -> list[Candidate]:
        return [made for propose in self.candidates.values() if (made := propose(context))]
