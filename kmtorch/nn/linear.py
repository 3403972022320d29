"""The blur and its closed-form inverse, as layers."""

from typing import Any

import torch
from torch import Tensor

from kmtorch import checks, registry
from kmtorch.kernels.rendering import render
from kmtorch.nn.base import Layer, as_batch, per_image
from kmtorch.operators import functional
from kmtorch.runtime import widened


class MixtureBlur(Layer):
    """Blur by a learnable mixture. Its parameter `mixture` (N, P) is as in `kmtorch.render`.

    Without a `seed`, the first mixture is drawn from torch's global generator.

    >>> MixtureBlur(15, family="center")(torch.rand(2, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        kernel_size: int = 31,
        components: int = 9,
        family: str = "full",
        *,
        boundary: str = "reflect",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.kernel_size = checks.odd("kernel_size", kernel_size)
        self.family = checks.choice("family", family, registry.FAMILIES)
        self.boundary = checks.choice("boundary", boundary, functional.BOUNDARIES)
        shape = (checks.components("components", components),)
        sigma = max(kernel_size / 16, 0.6)
        rng = None if seed is None else checks.generator(seed)
        first = registry.build(registry.FAMILIES, "family", family).random(shape, sigma, sigma, rng)
        self.mixture = torch.nn.Parameter(torch.empty(first.shape).copy_(first))

    @property
    def kernel(self) -> Tensor:
        """(h, h), with unit sum."""
        return render(self.mixture, self.kernel_size, self.family)

    def forward(self, images: Tensor, parameters: Tensor | None = None) -> Tensor:
        """`parameters` (B, N, P), as a network predicts them, replace the layer's own mixture."""
        kernel = render(
            self.mixture if parameters is None else parameters, self.kernel_size, self.family
        )
        return functional.convolve(as_batch(images), kernel, self.boundary).reshape(images.shape)

    def extra_repr(self) -> str:
        shape = f"{self.kernel_size}, components={len(self.mixture)}, family={self.family!r}"
        return f"{shape}, boundary={self.boundary!r}"


class Deconvolve(Layer):
    """The paper's latent update: argmin ‖I*K - B‖² + λ(‖∇I‖² + ‖I‖²), with λ = `weight`.

    The image is padded so that its borders do not ring, unless `periodic`.

    >>> Deconvolve()(torch.rand(2, 1, 32, 32), torch.full((5, 5), 1 / 25)).shape
    torch.Size([2, 1, 32, 32])
    """

    log_weight: Tensor

    def __init__(
        self, weight: float = 1e-2, *, learnable: bool = True, periodic: bool = False
    ) -> None:
        super().__init__()
        self.periodic = checks.flag("periodic", periodic)
        self._add_weight("weight", weight, learnable)

    def forward(
        self, images: Tensor, kernel: Any, weight: Any = None, *, per_channel: bool = False
    ) -> Tensor:
        """`kernel` is used as it is: (h, w), (B, h, w), (B or 1, C, h, w), a `Mixture` or a `Field`.
        It may also be one of deepinv's blurs, which holds it as `filter`.

        `weight` replaces the layer's own: a number, or a tensor (B,). `per_channel` says that
        the kernels or mixtures are one for each channel, as in `kmtorch.deconvolve`.
        """
        batch = widened(as_batch(images))
        if isinstance(getattr(kernel, "filter", None), Tensor):
            kernel, per_channel = kernel.filter, kernel.filter.shape[1] > 1
        weights = per_image("weight", weight, self.log_weight, batch)
        if per_channel or (isinstance(kernel, Tensor) and _is_per_channel(kernel, batch)):
            if not per_channel:
                functional.warn_if_ambiguous(batch, kernel, True)
            latent = functional.invert(batch, kernel, weights, self.periodic, per_channel=True)
        elif not isinstance(kernel, Tensor) and (fields := functional.fields_for(batch, kernel)):
            latent = functional.invert_fields(batch, fields, weights)
        else:
            latent = functional.invert(
                batch, functional.pixels_of(kernel, batch), weights, self.periodic
            )
        return latent.to(images.dtype).reshape(images.shape)

    def extra_repr(self) -> str:
        return f"learnable={'log_weight' in self._parameters}, periodic={self.periodic}"


def _is_per_channel(kernel: Tensor, images: Tensor) -> bool:
    """(C, h, w) counts too, unless it could be one for each image."""
    count, channels = images.shape[:2]
    if kernel.ndim == 3:
        return kernel.shape[0] != count and kernel.shape[0] == channels > 1
    return kernel.ndim == 4 and kernel.shape[1] == channels > 1 and kernel.shape[0] in (count, 1)
