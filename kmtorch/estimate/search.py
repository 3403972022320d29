"""The one list of candidates, which are tried beside the loop's own start."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Real, Weight
from kmtorch.estimate.candidate import Candidate, Entrant, SearchProblem
from kmtorch.estimate.defocus import Defocus
from kmtorch.estimate.spectral import Spectral
from kmtorch.kernels import parametric
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.mixture import Mixture, from_gaussians
from kmtorch.kernels.model import Kernel
from kmtorch.observe.scene import Scene
from kmtorch.priors.ground import OnGround


@dataclass(frozen=True)
class Streak(Candidate):
    """The trail of a small light, in a night scene that has any."""

    handicap: Real = -1.0  # it was measured, and not fitted to the scene

    def __call__(self, problem: SearchProblem) -> Tensor | None:
        scene, lights = problem._scene, problem._lights
        if lights is None or scene.lit is None:
            return None
        return lights.typical(scene.lit * scene.night, problem.size)

    def _serves(self, problem: SearchProblem) -> bool:
        kernels = self(problem) if problem._scene.night.any() else None
        return kernels is not None and bool(kernels.any())


@dataclass(frozen=True)
class Spot(Candidate):
    """Up to three concentric Gaussians, as of a soft lens or a long exposure through the air.

    Little data makes a free mixture ragged, so these are fitted to the loop's kernel.
    """

    starts: bool = False
    competes: bool = True
    _simple: ClassVar[bool] = True

    def __call__(self, problem: SearchProblem) -> Mixture | None:
        if (found := problem._found) is None:
            return None
        spot = parametric.spot(found.pixels, found.state.shape[1])
        return from_gaussians(spot, found.halo[:, 0], found.size, "full")


class Proposal(NamedTuple):
    """What one candidate has proposed for a batch."""

    name: str
    candidate: Candidate
    kernels: Tensor | Mixture  # (B, h, h), with unit sums
    barred: Tensor  # (B,): infinite for an image that got no kernel, and otherwise 0

    @property
    def entrant(self) -> Entrant:
        if self.candidate.competes:  # then the handicap is for the kernel as it was proposed
            return Entrant(f"{self.name}, refined", self.kernels, handicap=self.barred)
        return Entrant(self.name, self.kernels, handicap=self.barred + self.candidate.handicap)


@dataclass(frozen=True)
class Search:
    """The candidates by name, and how near a tie their kernels are averaged."""

    candidates: dict[str, Candidate] = field(
        default_factory=lambda: {
            "defocus": Defocus(),
            "spectral": Spectral(),
            "streak": Streak(),
            "spot": Spot(),
        }
    )
    ground: OnGround | None = OnGround()
    margin: Weight = 0.4  # kernels that score within this of the best are averaged with it
    # Times log ‖K‖², in the last comparison: too wide a kernel rings, and too narrow a one does not.
    caution: Weight = 0.45

    def suited(self, problem: SearchProblem) -> "Search":
        """Return the search without what serves no image here. After this the host need not wait."""
        ground = self.ground if self.ground and self.ground(problem._scene).pull.any() else None
        listed = {name: one for name, one in self.candidates.items() if one._serves(problem)}
        return replace(self, candidates=listed, ground=ground)

    def before(self, problem: SearchProblem) -> list[Proposal]:
        """Return what the candidates propose that the loop starts from."""
        return self._proposals(problem, {n: c for n, c in self.candidates.items() if c.starts})

    def on_ground(self, scene: Scene, entrants: list[Entrant]) -> list[Entrant]:
        """Return the starts that suit print once more, for the images that have a ground."""
        assert self.ground
        ground = self.ground(scene)
        barred = torch.where(ground.pull.flatten() > 0, self.ground.handicap, torch.inf)
        return [
            one._replace(
                name=f"{one.name}, on ground", handicap=one.handicap + barred, ground=ground
            )
            for one in entrants
            if one.name in ("point", "spectral")
        ]

    def after(self, problem: SearchProblem, found: Kernel, made: list[Proposal]) -> list[Proposal]:
        """Return the proposals that compete as they are. Those already `made` are used again."""
        late = {n: c for n, c in self.candidates.items() if c.competes and not c.starts}
        early = [proposal for proposal in made if proposal.candidate.competes]
        return early + self._proposals(replace(problem, _found=found), late)

    @torch.no_grad()
    def _proposals(self, problem: SearchProblem, listed: dict[str, Candidate]) -> list[Proposal]:
        made = ((name, candidate, candidate(problem)) for name, candidate in listed.items())
        return [
            Proposal(name, candidate, *_checked(name, kernels, problem))
            for name, candidate, kernels in made
            if kernels is not None
        ]


def _checked(name: str, kernels: Any, problem: SearchProblem) -> tuple[Any, Tensor]:
    """Return a candidate's kernels with unit sums on the grid, and which of them are barred."""
    count = len(problem.blurred)
    if isinstance(kernels, Mixture) and kernels.halo.shape == (count,):
        usable = kernels.weights.sum(1) > 0
        return kernels, torch.zeros_like(kernels.halo).masked_fill(~usable, torch.inf)
    if not isinstance(kernels, Tensor) or kernels.ndim != 3 or len(kernels) != count:
        found = tuple(kernels.shape) if isinstance(kernels, Tensor) else type(kernels).__name__
        raise ValueError(f"the candidate {name!r} must return kernels ({count}, h, w), got {found}")
    kernels = on_grid(kernels.to(problem.blurred), problem.size).clamp_min(0)
    sums = ops.total(kernels)
    usable = sums.isfinite() & (sums > 0)
    point = on_grid(kernels.new_ones(1, 1, 1), problem.size)
    barred = torch.zeros_like(sums).masked_fill(~usable, torch.inf).flatten()
    return (kernels / sums).where(usable, point), barred
