"""Other ways to a kernel than the first climb."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Odd, Positive, Share
from kmtorch.estimate.climb import Climb
from kmtorch.estimate.level import Rung
from kmtorch.estimate.loop import Loop
from kmtorch.estimate.retrieval import Retrieval
from kmtorch.evidence.criterion import Evidence
from kmtorch.kernels.model import Kernel
from kmtorch.kernels.shapes import RIM_LIGHT, rim_light
from kmtorch.prepare.observed import rows_of
from kmtorch.prepare.scene import Scene


class Contest(NamedTuple):
    """Every candidate is a kernel on the last of `rungs`, where `data` was taken."""

    scene: Scene
    loop: Loop
    rungs: list[Rung]
    data: Evidence

    def rows(self, rows: list[int]) -> "Contest":
        if len(rows) == len(self.scene.frames):
            return self
        return self._replace(scene=rows_of(self.scene, rows), data=self.data.rows(rows))

    def polished(self, seed: Tensor, zoom: float, levels: int) -> Kernel:
        """The last `levels`, from kernels (B, h, h) that are at `zoom`."""
        climb, rungs = Climb(self.scene, self.loop), self.rungs[-levels:]
        return climb.through(rungs, climb.imitation(rungs[0], seed, zoom))


class Rival(ABC):
    @abstractmethod
    def __call__(self, contest: Contest) -> Kernel: ...

    def wanted(self, scene: Scene, first: Kernel, doubtful: Tensor) -> Tensor:
        """Which images (B,) it is for."""
        return doubtful


@dataclass(frozen=True)
class Reweighted(Rival):
    """The climb again, with more detail kept on the coarse levels and less on the fine ones."""

    first: Positive = 0.39  # multiplies the prior's weight in the first round
    last: Positive = 1.73  # and in the last
    below: Share = 0.71  # the zoom of an extra level, against the coarsest

    def __call__(self, contest: Contest) -> Kernel:
        climb = Climb(contest.scene, contest.loop, tilt=(self.first, self.last))
        bottom = contest.rungs[0]._replace(zoom=contest.rungs[0].zoom * self.below)
        return climb.through([bottom, *contest.rungs], climb.first(bottom))


@dataclass(frozen=True)
class Compact(Rival):
    """The climb again on a smaller grid, which has no room for streaks along the scene's lines."""

    share: Share = 0.55  # of the grid's side
    rim_light: Share = RIM_LIGHT  # only for a photograph whose first kernel has more on its rim

    def wanted(self, scene: Scene, first: Kernel, doubtful: Tensor) -> Tensor:
        return doubtful & (rim_light(first.pixels) > self.rim_light) & (scene.sky.flatten() == 0)

    def __call__(self, contest: Contest) -> Kernel:
        top, climb = contest.rungs[-1], Climb(contest.scene, contest.loop)
        rungs = contest.loop.schedule.rungs(max(3, round(self.share * top.full_size) | 1))
        rungs = [rung for rung in rungs if rung.zoom <= top.zoom] or rungs[:1]
        small = climb.through(rungs, climb.first(rungs[0]))
        return contest.polished(small.pixels, rungs[-1].zoom, 1)


@dataclass(frozen=True)
class Spectral(Rival):
    """The last few levels, from the kernel that the power spectrum suggests."""

    retrieval: Retrieval = Retrieval()
    levels: Count = 3

    def __call__(self, contest: Contest) -> Kernel:
        top = contest.rungs[-1]
        seed = self.retrieval(contest.data, top.size, contest.loop.schedule.seed)
        return contest.polished(seed, top.zoom, self.levels)


@dataclass(frozen=True)
class Shadows(Rival):
    """The climb again, on all but the brightest pixels, for dark scenes with clipped lights.

    Clipping and the camera's tone curve sharpen those lights' edges, which then rule the fit.
    """

    share: Share = 0.92  # of the pixels are kept
    margin: Odd = 15  # px, masked around the others

    def wanted(self, scene: Scene, first: Kernel, doubtful: Tensor) -> Tensor:
        return scene.glare.flatten()

    def __call__(self, contest: Contest) -> Kernel:
        scene = contest.scene
        ordered = scene.frames.flatten(1).sort().values
        level = ordered[:, int(self.share * (ordered.shape[1] - 1)), None, None, None].clamp_min(
            0.05
        )
        bright = (ops.channel_mean(scene.frames[:, 0]) > level).to(level.dtype)
        dim = scene._replace(
            frames=(scene.frames / level[:, None]).clamp_max(1),
            trust=scene.trust * (1 - ops.window_maximum(bright, self.margin)),
            variance=scene.variance / level.square(),
            sky=torch.zeros_like(scene.sky),
        )
        return Climb(dim, contest.loop).from_starts(contest.rungs)
