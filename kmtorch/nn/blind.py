"""The blind solver as a layer."""

from typing import Any

import torch
from torch import Tensor

from kmtorch import checks, operators, runtime
from kmtorch.methods import resolve
from kmtorch.nn.base import Layer, as_batch
from kmtorch.priors.sparse import Sparse
from kmtorch.settings import SmoothSettings
from kmtorch.solver.pipeline import solve
from kmtorch.solver.repair import fill

# Few components keep the Hessians small; the extra steps bring each fit near its optimum.
_RECIPE = {"components": 12, "starts": 1, "rounds": 4, "inner_steps": 16, "last_steps": 10}
_SETTINGS = (*_RECIPE, "noise", "seed", "keep_sharp", "halo", "kernel_weight", "covariance_weight")


class BlindDeblur(Layer):
    """The default method with smooth thresholds, so that gradients reach the input.

    `gradient="implicit"` is the true gradient: each kernel fit is differentiated at its optimum.
    `gradient="fixed"` holds the kernel constant, which is cheaper and leaves `latent_weight`
    without a gradient. Both give the same output. With `learnable`, `latent_weight` (of the sparse
    prior) and `smoothing` (of the last pass) are parameters. `settings` are some of `deblur`'s.
    """

    log_latent_weight: Tensor
    log_smoothing: Tensor

    def __init__(
        self,
        kernel_size: int = 31,
        *,
        gradient: str = "implicit",
        learnable: bool = False,
        latent_weight: float = Sparse.weight,
        smoothing: float = 1.0,
        **settings: Any,
    ) -> None:
        super().__init__()
        for name in settings:
            if name not in _SETTINGS:
                raise TypeError(f"unknown setting {name!r}; {checks.suggest(name, _SETTINGS)}")
        self.kernel_size = checks.odd("kernel_size", kernel_size, 3)
        self.gradient = checks.choice("gradient", gradient, ("implicit", "fixed"))
        self._overrides = _RECIPE | settings | {"kernel_size": kernel_size, "prior": "sparse"}
        resolve("mixture", self._overrides)
        # A parameter that never gets a gradient would stall DistributedDataParallel.
        self._add_weight("latent_weight", latent_weight, learnable and gradient == "implicit")
        self._add_weight("smoothing", smoothing, learnable)

    def forward(self, images: Tensor) -> Tensor:
        batch = as_batch(images)
        operators.check_fits(batch, self.kernel_size, self.kernel_size)
        sources = images, self.log_latent_weight, self.log_smoothing
        record = torch.is_grad_enabled() and any(source.requires_grad for source in sources)
        with runtime.solving(images.device, record=record):
            frames = runtime.widened(batch)[:, None].clone(memory_format=torch.contiguous_format)
            finite = frames.isfinite()
            if not finite.all():  # filled first, since a masked NaN still spoils every gradient
                frames = fill(frames.where(finite, 0), finite.to(frames.dtype))
            weights: dict[str, Any] = {
                "latent_weight": self.log_latent_weight.to(frames, copy=True).exp(),
                "smoothing": self.log_smoothing.to(frames, copy=True).exp(),
            }
            settings = SmoothSettings(**vars(resolve("mixture", self._overrides)) | weights)
            result = solve(frames, settings, fixed_kernel=self.gradient == "fixed")
        restored: Tensor = result.image.where(finite[:, 0], batch)
        return restored.to(images.dtype).reshape(images.shape)

    def extra_repr(self) -> str:
        return f"{self.kernel_size}, gradient={self.gradient!r}"
