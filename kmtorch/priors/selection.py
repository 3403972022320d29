"""Which of a latent image's gradients a kernel is fitted on."""

from torch import Tensor

from kmtorch import ops
from kmtorch.ops.proximal import Proximal

_HARD = Proximal()


def strong_edges(image: Tensor, factor: float, proximal: Proximal = _HARD) -> Tensor:
    """The gradients whose energy is over `factor` times the image's mean."""
    field = ops.gradient(image)
    strength = ops.energy(field)
    return field * (1 - proximal.below(strength, factor * ops.average(strength) + 1e-30))
