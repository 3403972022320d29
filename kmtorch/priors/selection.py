"""Which of a latent image's gradients a kernel is fitted on."""

from torch import Tensor

from kmtorch import ops
from kmtorch.ops.corners import Corners

_HARD = Corners()


def strong_edges(image: Tensor, factor: float, corners: Corners = _HARD) -> Tensor:
    """The gradients whose energy is over `factor` times the image's mean."""
    field = ops.gradient(image)
    strength = ops.energy(field)
    return field * (1 - corners.below(strength, factor * ops.average(strength) + 1e-30))
