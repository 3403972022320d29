"""Which of a latent image's gradients a kernel is fitted on."""

from torch import Tensor

from kmtorch import ops
from kmtorch.ops.proximal import below, exceeds


def strong_edges(image: Tensor, factor: float, steepness: float | None = None) -> Tensor:
    """Return the gradients whose energy is over `factor` times the image's mean.

    Without a `steepness` the threshold is hard, as the published methods have it.
    """
    field = ops.gradient(image)
    strength = ops.energy(field)
    least = factor * ops.average(strength) + 1e-30
    if steepness is None:
        return field * exceeds(strength.detach(), least.detach())
    return field * (1 - below(strength, steepness * least.log(), steepness))
