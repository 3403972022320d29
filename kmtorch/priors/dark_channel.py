"""Pan et al. (CVPR 2016): L0 penalties on the gradients and on the dark channel."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Odd, Positive, Steps, Weight
from kmtorch.ops.proximal import exceeds
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.selection import strong_edges


def dark_channel(images: Tensor, side: int) -> Tensor:
    """Return the least value (B, 1, H, W) over the channels and a side × side patch."""
    return -ops.window_maximum(-images.amin(1, keepdim=True), side)


def darken(images: Tensor, threshold: Tensor | float, side: int) -> Tensor:
    """Zero each pixel that is some patch's minimum, if its square is under `threshold`."""
    # A pixel is some patch's minimum exactly where the morphological opening touches it.
    opening = ops.window_maximum(dark_channel(images, side), side)
    return images.masked_fill((images == opening) & (images.square() < threshold), 0)


@dataclass(frozen=True)
class DarkChannel(Prior):
    """weight·(‖∇I‖₀ + ‖dark channel of I‖₀), by nested half-quadratic splitting."""

    weight: Positive = 8e-3
    decay: Positive = 1.08
    colour: bool = True
    patch: Odd = 35
    rhos: tuple[Positive, ...] = (0.03, 0.12)  # the dark threshold is weight / rho
    pull: Weight = 0.2  # of that rho in the solve: with so few steps, all of it stalls the image
    steps: Steps = 6  # on the gradients, for each rho
    threshold: Positive = 0.35  # on their square, in the first step
    growth: Positive = 3.25  # divides it in each further one
    edge_factor: Weight = 1.4  # times the mean energy, for a gradient to be fitted on

    def __call__(self, problem: LatentProblem) -> Latent:
        weight, image = problem.weight + 2 * problem.variance, problem.blurred
        for rho in self.rhos:
            dark = darken(image, weight / rho, self.patch)
            for step in range(self.steps):
                threshold = self.threshold / self.growth**step
                field = ops.gradient(image)
                edges = field * exceeds(ops.energy(field), threshold)
                image = problem.solve(
                    image=dark,
                    image_weight=self.pull * rho,
                    gradients=edges,
                    gradient_weight=weight / threshold,
                )
        return Latent(image, strong_edges(image, self.edge_factor))
