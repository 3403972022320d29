"""The blind solver as a layer."""

from typing import Any

import torch
from torch import Tensor

from kmtorch import checks, constants, operators, runtime
from kmtorch.nn.base import Layer, as_batch
from kmtorch.prepare.repair import fill
from kmtorch.priors.sparse import Sparse
from kmtorch.solver.configure import configure, warn
from kmtorch.solver.methods import DIFFERENTIABLE
from kmtorch.solver.pipeline import Given, solve

_SETTINGS = (
    *("components", "starts", "rounds", "inner_steps", "last_steps", "noise", "seed"),
    *("keep_sharp", "halo", "kernel_weight", "covariance_weight"),
)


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
            if name not in _SETTINGS and "." not in name:
                raise TypeError(f"unknown setting {name!r}; {checks.suggest(name, _SETTINGS)}")
        self.kernel_size = checks.odd("kernel_size", kernel_size, 3)
        self.gradient = checks.choice("gradient", gradient, ("implicit", "fixed"))
        self._overrides = settings | {"kernel_size": kernel_size}
        warn(configure(DIFFERENTIABLE, self._overrides).ignored)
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
            chosen = configure(DIFFERENTIABLE, self._overrides)
            method = chosen.method
            for path, log in (
                ("schedule.weight", self.log_latent_weight),
                ("restore.smoothing", self.log_smoothing),
            ):
                method = constants.replaced(method, path, log.to(frames, copy=True).exp())
            noise = chosen.deviations(len(frames), frames)
            result = solve(frames, method, Given(noise, fixed_kernel=self.gradient == "fixed"))
        restored: Tensor = result.image.where(finite[:, 0], batch)
        return restored.to(images.dtype).reshape(images.shape)

    def extra_repr(self) -> str:
        return f"{self.kernel_size}, gradient={self.gradient!r}"
