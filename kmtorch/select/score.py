"""The one score by which kernels are ranked and trusted."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from kmtorch.config.constants import Real
from kmtorch.observe.scene import Scene
from kmtorch.select.doubt import Doubt, doubt
from kmtorch.select.enlargement import Enlargement
from kmtorch.select.evidence import Evidence

CERTAIN = 10.0  # log odds, where there can be no doubt
ENLARGED = 30.0  # log odds for each unit by which a blur's log radius is under a sensor pixel's


@dataclass(frozen=True, eq=False)
class Ranking:
    """What a `Score` is given: n kernels for each of B images, which run from about 0 to 1.

    The loop's starts are ranked on a reduced copy of the image, with kernels at the same scale.

    Attributes:
        kernels: (B, n, h, h). "No blur" is a kernel of one pixel.
    """

    kernels: Tensor
    _scene: Scene
    _evidence: Evidence  # (B, n)
    # The `features` of the first kernel, if the second and last is no blur. That has no evidence.
    _features: Tensor | None = None

    @property
    def blurred(self) -> Tensor:
        """The region (B, C, H, W) that the kernels were estimated on."""
        return self._scene.frames[:, 0]

    @property
    def variance(self) -> Tensor:
        """The variance (B, 1, 1, 1) of the noise."""
        return self._scene.variance

    @cached_property
    def _doubt(self) -> Doubt | None:
        return None if self._features is None else doubt(self._features)


class Score(ABC):
    """A term of the score that ranks the candidates, in log odds that a kernel is right.

    Subclass it, write `__call__`, and pass an instance under a name in `judge.terms`. The term is
    multiplied by `weight`.

    Examples:
        >>> class Compact(kmtorch.parts.Score):
        ...     def __call__(self, ranking):
        ...         return 100 * ranking.kernels.amax((2, 3))
        >>> own = {"judge.terms.compact": Compact()}
        >>> kmtorch.deblur(kmtorch.simulate.dead_leaves(48), **own).trace.winner
        'no blur'
    """

    weight: Real = 1.0

    @abstractmethod
    def __call__(self, ranking: Ranking) -> Tensor:
        """Return a value (B, n) for each kernel. Higher is better."""


@dataclass(frozen=True)
class Fit(Score):
    """The log odds that a kernel reaches half of what the true one would gain.

    `experiments/fit_score.py` fits it. It is a `bias`, plus each of the `features` of the
    evidence times the field of its name.
    """

    features: ClassVar[tuple[str, ...]] = (
        "unexplained",
        "misfit",
        "handedness",
        "rim",
        "freedom",
        "simple",
    )
    bias: float = -2.13
    unexplained: float = -1.31
    misfit: float = -0.47
    handedness: float = 4.81
    rim: float = -4.48
    freedom: float = -8.65
    simple: float = 0.418
    # Times the logarithm of a burst's length. The evidence is that of one frame, and the other
    # weights are fitted on single images, but a burst's frames hold each other's kernels in check.
    frames: float = 1.0

    def odds(self, evidence: Evidence) -> Tensor:
        """Return the log odds (B, n). Where the evidence is not finite, the odds are nil."""
        terms = (getattr(self, name) * getattr(evidence, name) for name in self.features)
        odds = sum(terms, start=torch.full_like(evidence.misfit, self.bias))
        return odds.nan_to_num(-1e3, -1e3, -1e3)

    def __call__(self, ranking: Ranking) -> Tensor:
        odds = self.odds(ranking._evidence) + self.frames * math.log(ranking._scene.frames.shape[1])
        # "No blur" starts level with its rival, and `NoBlur` says by how much it leads or trails.
        return odds.expand(-1, ranking.kernels.shape[1])


@dataclass(frozen=True)
class NoBlur(Score):
    """The log odds that "no blur" serves better than the best kernel, as `doubt.py` finds them."""

    bias: float = -1.25  # a kernel that barely wins is only blended in, and so can be risked
    enlargement: Enlargement | None = Enlargement()

    def __call__(self, ranking: Ranking) -> Tensor:
        evidence, frames = ranking._evidence, ranking._scene.frames
        if ranking._doubt is None:
            return torch.zeros_like(evidence.misfit)
        odds = (ranking._doubt.leave + self.bias).maximum(ranking._doubt.sharp)
        if self.enlargement and frames.shape[1] == 1:
            # In an enlarged image, a blur within one of the sensor's pixels is none.
            native = evidence.radius - self.enlargement(frames.mean((1, 2))).log()[:, None]
            odds = odds + (-ENLARGED * native).clamp(0, CERTAIN)
        return torch.cat([torch.zeros_like(odds), odds], 1)
