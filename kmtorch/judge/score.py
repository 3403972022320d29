"""The one score by which kernels are selected and trusted. `experiments/fit_score.py` fits it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch.constants import Positive
from kmtorch.evidence.model import Evidence


@dataclass(frozen=True)
class LogOdds(ABC):
    """bias + Σ weight·feature. A feature's weight is the field of its name."""

    bias: float

    @abstractmethod
    def features(self, evidence: Evidence) -> dict[str, Tensor]: ...

    def __call__(self, evidence: Evidence) -> Tensor:
        """(B, n). Where the evidence is not finite, the odds are nil."""
        terms = (getattr(self, name) * value for name, value in self.features(evidence).items())
        odds = sum(terms, start=torch.full_like(evidence.misfit, self.bias))
        return odds.nan_to_num(-1e3, -1e3, -1e3)


@dataclass(frozen=True)
class Score(LogOdds):
    """That a kernel is right: that it reaches half of what the true one would gain."""

    bias: float = -1.49
    unexplained: float = -1.18
    misfit: float = -0.677
    handedness: float = 3.27
    spill: float = -0.351
    freedom: float = -0.0804

    def features(self, evidence: Evidence) -> dict[str, Tensor]:
        names = "unexplained", "misfit", "handedness", "spill", "freedom"
        return {name: getattr(evidence, name) for name in names}


@dataclass(frozen=True)
class NoBlur(LogOdds):
    """That the image has no blur, given the best kernel that was found for it.

    Even a sharp image has its lens's softness. So what a kernel explains of the spectrum speaks
    for a blur only as far as the kernel is wider than that.
    """

    bias: float = 1.28
    width: float = -1.18
    steepness: float = 9.62
    explained: float = -2.8
    handedness: float = -11.2
    lens: Positive = 0.77  # px, the σ of that softness
    widest: Positive = 1.27  # px: a kernel of a larger σ is a blur, whatever else the image says

    def features(self, evidence: Evidence) -> dict[str, Tensor]:
        explained = (-evidence.unexplained).clamp_min(0) * _excess(evidence, self.lens)
        names = "width", "steepness", "handedness"
        return {name: getattr(evidence, name) for name in names} | {"explained": explained}

    def allowed(self, evidence: Evidence, strict: bool) -> Tensor:
        """Whether the kernel is narrow enough. If `strict`, it must be no wider than the lens."""
        return _excess(evidence, self.lens if strict else self.widest) == 0


def _excess(evidence: Evidence, sigma: float) -> Tensor:
    """The logarithm of the kernel's area over a Gaussian's, if it is larger."""
    return (evidence.width - math.log(4 * math.pi * sigma**2)).clamp_min(0)
