"""Pan et al. (CVPR 2016): L0 penalties on the gradients and on the dark channel."""

from torch import Tensor

from kmtorch import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.sparse import exceeds, strong_edges

PATCH = 35
DARK_COUPLINGS = (0.03, 0.12)  # the dark channel's threshold is weight / coupling
DARK_SCALE = 0.2  # of that coupling in the solve: with so few steps, all of it stalls the image
GRADIENT_STEPS, GRADIENT_THRESHOLD, GRADIENT_GROWTH = 6, 0.35, 3.25  # the threshold falls by this
EDGE_FACTOR = 1.4  # times the mean energy, for a gradient to be fitted on


def dark_channel(images: Tensor, side: int) -> Tensor:
    """The least value over channels and a side × side patch, (B, 1, H, W)."""
    return -fourier.window_maximum(-images.amin(1, keepdim=True), side)


def darken(images: Tensor, threshold: Tensor | float, side: int) -> Tensor:
    """Zero each pixel that is some patch's minimum, if its square is under `threshold`."""
    # A pixel is some patch's minimum exactly where the morphological opening touches it.
    opening = fourier.window_maximum(dark_channel(images, side), side)
    return images.masked_fill((images == opening) & (images.square() < threshold), 0)


class DarkChannel(Prior):
    weight = 8e-3
    decay = 1.08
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
