"""The one score by which kernels are selected and trusted. `experiments/fit_score.py` fits it."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from kmtorch.select.evidence import Evidence


@dataclass(frozen=True)
class LogOdds:
    """bias + Σ weight·feature. Each further field is the weight of the evidence of its name."""

    bias: float

    def features(self, evidence: Evidence) -> dict[str, Tensor]:
        return {item.name: getattr(evidence, item.name) for item in fields(self)[1:]}

    def __call__(self, evidence: Evidence) -> Tensor:
        """(B, n). Where the evidence is not finite, the odds are nil."""
        terms = (getattr(self, name) * value for name, value in self.features(evidence).items())
        odds = sum(terms, start=torch.full_like(evidence.misfit, self.bias))
        return odds.nan_to_num(-1e3, -1e3, -1e3)


@dataclass(frozen=True)
class Score(LogOdds):
    """That a kernel is right: that it reaches half of what the true one would gain."""

    bias: float = -2.13
    unexplained: float = -1.31
    misfit: float = -0.47
    handedness: float = 4.81
    rim: float = -4.48
    freedom: float = -8.65
    simple: float = 0.418


@dataclass(frozen=True)
class NoBlur(LogOdds):
    """That restoring would not help, given the best kernel that was found.

    Even a sharp image has its lens's softness, and a processed one that of its interpolation.
    """

    bias: float = 2.96
    unexplained: float = 2.18
    radius: float = -2.36
    excess: float = 0.289
    handedness: float = -22.2
