"""Several first kernels run on the coarse levels, and one of them goes on."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Share, Weight
from kmtorch.estimate.level import Level
from kmtorch.kernels.model import Kernel
from kmtorch.priors.sparse import Sparse
from kmtorch.settings import check_starts


@dataclass(frozen=True)
class Starts:
    """The winner has the least ‖I*K - B‖² + edge_price·‖∇I‖₀."""

    count: Annotated[int, check_starts] = 1
    zoom: Share = 0.36  # they are compared on the last level below this
    edge_price: Weight = 3e-4
    latent: Sparse = Sparse()

    def cost(self, level: Level, kernel: Kernel, progress: float) -> Tensor:
        weight = torch.full_like(level.variance, self.latent.weight)
        problem, transfer = level.pose(kernel, weight, progress)
        edges = self.latent(problem).edges
        assert edges is not None
        residual = level.residual(problem.solve(gradients=edges, gradient_weight=1.0), transfer)
        return ops.total((residual + self.edge_price * ops.energy(edges).sign()) * level.mask)
