"""The blur and its closed-form inverse, as layers."""

from typing import Any

import torch
from torch import Tensor

from kmtorch.config import checks, registry
from kmtorch.kernels.rendering import render
from kmtorch.nn.base import Layer, as_batch, filled, per_image, shaped_like, unseen
from kmtorch.ops import functional
from kmtorch.ops.runtime import widened


class MixtureBlur(Layer):
    """A blur by a learnable mixture. Its parameter `mixture` (N, P) is as in `kmtorch.render`.

    Args:
        kernel_size: The side of the kernel's grid, which is odd.
        components: The number N of Gaussians.
        family: Their parameters, as in `kmtorch.render`.
        boundary: As in `kmtorch.blur`.
        seed: For the first mixture. By default it is drawn from torch's global generator.

    Raises:
        ValueError: For a wrong size, count, family or boundary.

    Examples:
        >>> kmtorch.nn.MixtureBlur(15, family="center")(torch.rand(2, 3, 32, 32)).shape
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
        """The kernel (h, h) has unit sum."""
        return render(self.mixture, self.kernel_size, self.family)

    def forward(self, images: Tensor, parameters: Tensor | None = None) -> Tensor:
        """Blur images (B, C, H, W), by the mixtures `parameters` (B, N, P) if those are given."""
        kernel = render(
            self.mixture if parameters is None else parameters, self.kernel_size, self.family
        )
        return shaped_like(functional.convolve(as_batch(images), kernel, self.boundary), images)

    def extra_repr(self) -> str:
        shape = f"{self.kernel_size}, components={len(self.mixture)}, family={self.family!r}"
        return f"{shape}, boundary={self.boundary!r}"


class Deconvolve(Layer):
    """Deconvolution with a known kernel, in closed form and twice differentiable.

    It is the latent update of Biyouki and Hwangbo: `argmin ‖I*K - B‖² + λ(‖∇I‖² + ‖I‖²)`.

    Args:
        weight: λ, which is positive.
        learnable: Whether λ is a parameter.
        periodic: Whether the image wraps around. Otherwise it is padded, so that its borders do not
            ring.

    Raises:
        ValueError: If the weight is not positive.

    Examples:
        >>> kmtorch.nn.Deconvolve()(torch.rand(2, 1, 32, 32), torch.full((5, 5), 1 / 25)).shape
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
        self,
        images: Tensor,
        kernel: Any,
        weight: Any = None,
        *,
        per_channel: bool = False,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore the images.

        Args:
            images: (B, C, H, W).
            kernel: (h, w), (B, h, w), (B or 1, C, h, w), a `Mixture`, a `Field`, or one of
                deepinv's blurs. It is not scaled to unit sum.
            weight: A number or (B,), in place of the layer's own.
            per_channel: Whether the kernels are one for each channel.
            mask: (B, 1, H, W): 0 on the pixels that are no part of the scene. They come back as
                they were, as NaN does.

        Returns:
            (B, C, H, W). Under deepinv's padding "valid" it has the size of the scene, which is larger.
        """
        given = widened(as_batch(images))
        batch = filled(given, gaps := unseen(given, mask))
        if isinstance(getattr(kernel, "filter", None), Tensor):
            valid = getattr(kernel, "padding", None) == "valid"
            kernel, per_channel = kernel.filter, kernel.filter.shape[1] > 1
            if valid:  # the scene reaches beyond what was recorded
                rows, columns = kernel.shape[-2:]
                sides = (columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2
                batch = torch.nn.functional.pad(batch, sides, "replicate")
                given, gaps = (torch.nn.functional.pad(part, sides) for part in (given, gaps))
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
        return shaped_like(given.where(gaps, latent), images)

    def extra_repr(self) -> str:
        return f"learnable={'log_weight' in self._parameters}, periodic={self.periodic}"


def _is_per_channel(kernel: Tensor, images: Tensor) -> bool:
    """Tell whether `kernel` is one per channel. (C, h, w) is, unless it could be one per image."""
    count, channels = images.shape[:2]
    if kernel.ndim == 3:
        return kernel.shape[0] != count and kernel.shape[0] == channels > 1
    return kernel.ndim == 4 and kernel.shape[1] == channels > 1 and kernel.shape[0] in (count, 1)
