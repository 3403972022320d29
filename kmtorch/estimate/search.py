"""The candidates that are tried beside the plain start."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive, Ratio, Weight
from kmtorch.estimate.candidate import Candidate
from kmtorch.estimate.level import Scale
from kmtorch.estimate.retrieval import PhaseRetrieval
from kmtorch.evidence.model import EvidenceModel
from kmtorch.prepare.point_lights import PointLights
from kmtorch.prepare.scene import Scene

RADII = 15  # of the discs that are tried


class Context(NamedTuple):
    """What a start may be made from."""

    scene: Scene
    scale: Scale  # the next finer one than that on which the candidates are compared
    evidence: EvidenceModel
    lights: PointLights | None
    seed: int
    support: float  # the share of the grid's side that the image has room for


class Proposal(ABC):
    @abstractmethod
    def __call__(self, context: Context) -> Candidate | None: ...


@dataclass(frozen=True)
class Compact(Proposal):
    """A small support has no room for the scene's own lines and shapes."""

    share: Positive = 0.6  # of the blur's radius, as the noise model reads it

    def __call__(self, context: Context) -> Candidate:
        radius = self.share * context.scene.spectrum.radius.detach().flatten(1) + 1
        return Candidate(support=context.support, radius=radius)


@dataclass(frozen=True)
class Spectral(Proposal):
    """Starts from the kernel that the power spectrum suggests, which needs no edges."""

    retrieval: PhaseRetrieval = PhaseRetrieval()
    handicap: Weight = 0.4  # it is made from the spectrum that then scores it, which flatters it

    def __call__(self, context: Context) -> Candidate | None:
        if context.support < 1:  # so small an image's spectrum is mostly chance
            return None
        zoom, size = context.scale.zoom, context.scale.size
        found = self.retrieval(context.scene.zoomed(zoom), size, context.evidence, context.seed)
        return Candidate(found, zoom, handicap=self.handicap)


@dataclass(frozen=True)
class Disc(Proposal):
    """Starts from the defocus that best fits the power spectrum. From a point, a wide one is missed."""

    span: Ratio = 1.8  # of the radii that are tried, either way from the noise model's

    def __call__(self, context: Context) -> Candidate:
        zoom, size = context.scale.zoom, context.scale.size
        scene = context.scene.zoomed(zoom)
        steps, axis = (
            torch.linspace(-1, 1, count, device=scene.sky.device, dtype=scene.sky.dtype)
            for count in (RADII, size)
        )
        radii = scene.spectrum.radius.detach() * self.span ** steps[:, None, None]
        distance = axis[:, None].hypot(axis) * (size // 2)
        discs = (radii.clamp_max(size * context.support / 2) + 0.5 - distance).clamp(0, 1)
        discs = discs / ops.total(discs)
        best = context.evidence.fit(scene, discs[:, :, None]).misfit.argmin(1)
        chosen = discs.take_along_dim(best[:, None, None, None], 1)[:, 0]
        return Candidate(chosen, zoom, support=context.support)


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

    def __call__(self, context: Context) -> list[Candidate]:
        return [made for propose in self.candidates.values() if (made := propose(context))]
