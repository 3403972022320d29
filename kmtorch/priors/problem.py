"""What a latent step is given, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Positive
from kmtorch.operators import Convolution
from kmtorch.ops import fourier


class Latent(NamedTuple):
    """A latent image (B, C, H, W), and optionally the gradients (2, B, C, H, W) to fit on.

    Without `edges`, the kernel is fitted on the whole image, as the method's energy says.
    """

    image: Tensor
    edges: Tensor | None = None


@dataclass(frozen=True)
class LatentProblem:
    """One latent step. Images are on a 0-1 scale and padded, so that they wrap smoothly."""

    blurred: Tensor  # (B, C, H, W)
    weight: Tensor  # (B, 1, 1, 1), this round's weight of the prior
    variance: Tensor  # (B, 1, 1, 1), of the noise at this level
    kernel: Tensor  # (B, T, h, h)
    progress: float  # from 0 in the first round to 1 after the last
    _blur: Convolution  # H, with the halo
    _data: Tensor  # F(HᵀB)
    _contrast: Tensor  # (B, 1, 1, 1), the level's mean squared gradient

    def solve(
        self,
        *,
        image: Tensor | None = None,
        image_weight: Tensor | float = 0.0,
        gradients: Tensor | None = None,
        gradient_weight: Tensor | float = 0.0,
    ) -> Tensor:
        """Minimise ‖I*K - B‖² + image_weight·‖I - image‖² + gradient_weight·‖∇I - gradients‖².

        A target left out is zero. `gradients` are forward differences along columns, then rows.
        """
        pull = None if image is None else image * image_weight
        if gradients is not None:
            edges = ops.gradient_adjoint(gradients).mul_(gradient_weight)
            pull = edges if pull is None else edges.add_(pull)
        return self._towards(pull, gradient_weight, image_weight)

    def _towards(
        self,
        pull: Tensor | None,
        gradient_weight: Tensor | float,
        image_weight: Tensor | float = 0.0,
    ) -> Tensor:
        """`pull` is the targets' share of the normal equations' right-hand side."""
        right = self._data if pull is None else fourier.forward(pull).add_(self._data)
        spectrum = self._blur.solve(right, gradient_weight, image_weight)
        return fourier.inverse(spectrum, self._blur.shape)


class Prior(ABC):
    """A latent step. Subclass it and pass an instance as `prior=`."""

    weight: Positive = 4e-3  # the first round's, unless `latent_weight` is set
    decay: Positive = 1.0  # divides the weight every round, unless `decay` is set
    colour: bool = False  # True: the step gets every channel, and not their mean

    def _annealing(self, progress: Tensor) -> Tensor | float:
        """What multiplies the weight, at each row's progress from 0 to 1."""
        return 1.0

    @abstractmethod
    def __call__(self, problem: LatentProblem) -> Latent:
        """The latent image for the current kernel."""
