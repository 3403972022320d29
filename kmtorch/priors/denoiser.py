"""A user's denoiser as a latent step."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kmtorch.config.constants import Positive, Weight
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.selection import strong_edges

Denoise = Callable[[Tensor, Tensor], Tensor]
_NOISE_WORDS = re.compile("sigma|noise|std|ths|thresh|level")
_OTHER_WORDS = re.compile("mask|^out|size|shape|kernel|context|generator|device|dtype")


def _takes_noise(parameter: inspect.Parameter) -> bool:
    """Tell whether a denoiser's second parameter is the noise level, and not a window's size, say."""
    if parameter.kind not in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
        return False
    name, default = parameter.name.lower(), parameter.default
    if default is None:
        return not _OTHER_WORDS.search(name)
    return default is parameter.empty or (
        type(default) is float and bool(_NOISE_WORDS.search(name))
    )


def _caller(denoiser: Callable[..., Any]) -> Denoise:
    target = denoiser.forward if isinstance(denoiser, torch.nn.Module) else denoiser
    try:
        parameters = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):  # built-ins have no signature
        parameters = []
    if any(p.name == "sigma" and p.kind != p.POSITIONAL_ONLY for p in parameters):
        return lambda images, sigma: denoiser(images, sigma=sigma)
    if len(parameters) > 1 and _takes_noise(parameters[1]):
        return denoiser
    return lambda images, sigma: denoiser(images)


def adapt(denoiser: Callable[..., Any]) -> Denoise:
    """Call `denoiser` with the noise level (B, 1, 1, 1) if it takes one, and check its result."""
    call = _caller(denoiser)

    def denoise(images: Tensor, sigma: Tensor) -> Tensor:
        result = call(images.clone(), sigma)  # a denoiser may work in place
        if not isinstance(result, Tensor) or result.shape != images.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"a denoiser must return a tensor of its input's shape {tuple(images.shape)}, "
                f"got {found}"
            )
        return result.to(images.dtype)

    return denoise


@dataclass(frozen=True)
class Denoiser(Prior):
    """Plug-and-play splitting; the kernel is fitted on the denoised image's strong gradients."""

    _denoise: Denoise
    weight: Positive = 4e-4
    colour: bool = True
    # They fall, like the sparse prior's thresholds.
    sigmas: tuple[Positive, ...] = (0.2, 0.12, 0.07, 0.04)
    edge_factor: Weight = 3.0  # times the mean energy, for a gradient to be fitted on
    steepness: Positive = 8.0  # of that threshold; see `ops.proximal.below`

    def __call__(self, problem: LatentProblem) -> Latent:
        weight = problem.weight + problem.variance
        image = problem.solve(gradient_weight=20 * weight)
        for sigma in self.sigmas:
            target = self._denoise(image, torch.full_like(weight, sigma))
            image = problem.solve(image=target, image_weight=weight / sigma**2)
        return Latent(image, strong_edges(target, self.edge_factor, self.steepness))
