"""The blur and its closed-form inverse, as layers."""

import torch
from torch import Tensor

from kmtorch import checks, operators, registry
from kmtorch.kernels.rendering import render
from kmtorch.nn.base import Layer, as_batch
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
        self.boundary = checks.choice("boundary", boundary, operators.BOUNDARIES)
        shape = (checks.components("components", components),)
        sigma = max(kernel_size / 16, 0.6)
        rng = None if seed is None else checks.generator(seed)
        first = registry.build(registry.FAMILIES, "family", family).random(shape, sigma, sigma, rng)
        self.mixture = torch.nn.Parameter(torch.empty(first.shape).copy_(first))

    @property
    def kernel(self) -> Tensor:
        """(h, h), with unit sum."""
        return render(self.mixture, self.kernel_size, self.family)

    def forward(self, images: Tensor) -> Tensor:
        return operators.convolve(as_batch(images), self.kernel, self.boundary).reshape(
            images.shape
        )

    def extra_repr(self) -> str:
        return f"{self.kernel_size}, components={len(self.mixture)}, family={self.family!r}"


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

    def forward(self, images: Tensor, kernel: Tensor) -> Tensor:
        """`kernel` is (h, w) or (B, h, w), and is used as it is."""
        weight = widened(self.log_weight).exp()
        return operators.invert(as_batch(images), kernel, weight, self.periodic).reshape(
            images.shape
        )

    def extra_repr(self) -> str:
        return f"periodic={self.periodic}"
