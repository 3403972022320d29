"""Which of a latent image's gradients a kernel is fitted on."""

from torch import Tensor

from kmtorch import ops
from kmtorch.ops.corners import exceeds


def strong_edges(image: Tensor, factor: float) -> Tensor:
    """The gradients whose energy is over `factor` times the image's mean."""
    field = ops.gradient(image)
    strength = ops.energy(field)
    return field * exceeds(strength, factor * ops.average(strength))
