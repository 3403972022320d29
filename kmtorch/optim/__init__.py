"""Optimisers for a batch of independent problems, one per row of the parameters."""

from kmtorch.optim.batched import LBFGS, ConjugateGradient, Outcome

__all__ = ["LBFGS", "ConjugateGradient", "Outcome"]
