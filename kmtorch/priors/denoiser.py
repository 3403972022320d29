"""A user's denoiser as a latent step."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.sparse import strong_edges

SIGMAS = (0.2, 0.12, 0.07, 0.04)  # falling, as the thresholds of the sparse prior do
EDGE_ENERGY = 3.0  # times the mean, for a gradient to be fitted on
Denoise = Callable[[Tensor, Tensor], Tensor]


def adapt(denoiser: Callable[..., Any]) -> Denoise:
    """Call `denoiser(images)`, with `sigma=` (B, 1, 1, 1) if it names one, and check its result."""
    target = denoiser.forward if isinstance(denoiser, torch.nn.Module) else denoiser
    try:
        wants_sigma = "sigma" in inspect.signature(target).parameters
    except (TypeError, ValueError):  # built-ins have no signature
        wants_sigma = False

    def denoise(images: Tensor, sigma: Tensor) -> Tensor:
        copy = images.clone()  # a denoiser may work in place
        result = denoiser(copy, sigma=sigma) if wants_sigma else denoiser(copy)
        if not isinstance(result, Tensor) or result.shape != images.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"a denoiser must return a tensor of its input's shape {tuple(images.shape)}, "
                f"got {found}"
            )
        return result.to(images.dtype)

    return denoise


class Denoiser(Prior):
    """Plug-and-play splitting; the kernel is fitted on the denoised image's strong gradients."""

    weight = 4e-4
    colour = True

    def __init__(self, denoiser: Callable[..., Any]) -> None:
        self.denoise = adapt(denoiser)

    def __call__(self, problem: LatentProblem) -> Latent:
        weight = problem.weight + problem.variance
        image = problem.solve(gradient_weight=20 * weight)
        for sigma in SIGMAS:
            target = self.denoise(image, torch.full_like(weight, sigma))
            image = problem.solve(image=target, image_weight=weight / sigma**2)
        return Latent(image, strong_edges(target, EDGE_ENERGY))
