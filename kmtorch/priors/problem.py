"""What a latent step is given, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution
from kmtorch.priors.ground import Ground


class Latent(NamedTuple):
    """What a `Prior` returns.

    Attributes:
        image: The latent image (B, C, H, W).
        edges: The gradients (2, B, C, H, W) that the kernel is to be fitted on. Without them it is
            fitted on the whole image.
    """

    image: Tensor
    edges: Tensor | None = None


@dataclass(frozen=True)
class LatentProblem:
    """What a `Prior` is given. Images run from about 0 to 1, and are padded to wrap smoothly.

    Attributes:
        blurred: (B, C, H, W).
        weight: (B, 1, 1, 1): the prior's weight in this round.
        variance: (B, 1, 1, 1): that of the noise at this scale.
        kernel: (B, T, h, h), where T is 1 outside a burst.
        progress: From 0 in the first round to 1 after the last.
    """

    blurred: Tensor
    weight: Tensor
    variance: Tensor
    kernel: Tensor
    progress: float
    _blur: Convolution  # H, with the halo
    _data: Tensor  # F(HᵀB)
    _contrast: Tensor  # (B, 1, 1, 1), the level's mean squared gradient
    _ground: Ground | None = None

    def solve(
        self,
        *,
        image: Tensor | None = None,
        image_weight: Tensor | float = 0.0,
        gradients: Tensor | None = None,
        gradient_weight: Tensor | float = 0.0,
    ) -> Tensor:
        """Find the latent image I in closed form, pulled towards an image or a gradient field.

        It minimises `‖I*K - B‖² + image_weight·‖I - image‖² + gradient_weight·‖∇I - gradients‖²`.

        Args:
            image: (B, C, H, W), or None for zero.
            image_weight: A number, or (B, 1, 1, 1).
            gradients: (2, B, C, H, W): forward differences along the columns and then down the
                rows; or None for zero.
            gradient_weight: A number, or (B, 1, 1, 1).

        Returns:
            I, as (B, C, H, W).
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
        """Solve for I, given as `pull` the targets' share of the normal equations' right side."""
        right = self._data if pull is None else fourier.forward(pull).add_(self._data)
        spectrum = self._blur.solve(right, gradient_weight, image_weight)
        return fourier.inverse(spectrum, self._blur.shape)


class Prior(ABC):
    """An image prior, as the step that finds the latent image for a given kernel.

    Subclass it, write `__call__`, and pass an instance as `prior=`.

    Attributes:
        weight: The first round's weight, unless the setting `latent_weight` is given.
        decay: It divides the weight every round, unless the setting `decay` is given.
        colour: Whether the step gets every channel, and not their mean.

    Examples:
        >>> class Smooth(kmtorch.Prior):
        ...     def __call__(self, problem):
        ...         return kmtorch.Latent(problem.solve(gradient_weight=problem.weight))
        >>> kmtorch.deblur(kmtorch.simulate.dead_leaves(48), "paper", prior=Smooth()).kernel.shape
        torch.Size([31, 31])
    """

    weight: Positive = 4e-3
    decay: Positive = 1.0
    colour: bool = False

    def _annealing(self, progress: Tensor) -> Tensor | float:
        """Return the factor on the weight, at each row's progress from 0 to 1."""
        return 1.0

    @abstractmethod
    def __call__(self, problem: LatentProblem) -> Latent:
        """Return the latent image for the current kernel."""
