"""Pan et al. (CVPR 2016): L0 penalties on the gradients and on the dark channel."""

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.sparse import exceeds, strong_edges

PATCH = 35
DARK_COUPLINGS = (0.03, 0.12)  # the dark channel's threshold is weight / coupling
DARK_SCALE = 0.2  # of that coupling in the solve: with so few steps, all of it stalls the image
GRADIENT_STEPS, GRADIENT_THRESHOLD, GRADIENT_GROWTH = 6, 0.35, 3.25  # the threshold falls by this
EDGE_FACTOR = 1.4  # times the mean energy, for a gradient to be fitted on


def _window_minimum(values: Tensor, side: int, dim: int) -> Tensor:
    """A sliding minimum in log₂(side) passes."""
    sides = (side // 2, side // 2, 0, 0) if dim == -1 else (0, 0, side // 2, side // 2)
    values, width = functional.pad(values, sides, value=torch.inf), 1
    while width < side:
        step = min(width, side - width)
        length = values.shape[dim] - step
        values = values.narrow(dim, 0, length).minimum(values.narrow(dim, step, length))
        width += step
    return values


def dark_channel(images: Tensor, side: int) -> Tensor:
    """The least value over channels and a side × side patch, (B, 1, H, W)."""
    return _window_minimum(_window_minimum(images.amin(1, keepdim=True), side, -1), side, -2)


def darken(images: Tensor, threshold: Tensor | float, side: int) -> Tensor:
    """Zero each pixel that is some patch's minimum, if its square is under `threshold`."""
    # A pixel is some patch's minimum exactly where the morphological opening touches it.
    opening = -dark_channel(-dark_channel(images, side), side)
    return images.masked_fill((images == opening) & (images.square() < threshold), 0)


class DarkChannel(Prior):
    weight = 8e-3
    decay = 1.1
    colour = True

    def __call__(self, problem: LatentProblem) -> Latent:
        weight, image = problem.weight + 2 * problem.variance, problem.blurred
        for coupling in DARK_COUPLINGS:
            dark = darken(image, weight / coupling, PATCH)
            for step in range(GRADIENT_STEPS):
                threshold = GRADIENT_THRESHOLD / GRADIENT_GROWTH**step
                field = fourier.gradient(image)
                edges = field * exceeds(fourier.energy(field), threshold)
                image = problem.solve(
                    image=dark,
                    image_weight=DARK_SCALE * coupling,
                    gradients=edges,
                    gradient_weight=weight / threshold,
                )
        return Latent(image, strong_edges(image, EDGE_FACTOR))
