"""The blind solver as a layer."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch import checks, constants, runtime
from kmtorch.nn.base import Layer, as_batch, per_image
from kmtorch.operators import functional
from kmtorch.ops.proximal import Proximal
from kmtorch.prepare.repair import fill
from kmtorch.solver.configure import Configured, configure, warn
from kmtorch.solver.methods import DIFFERENTIABLE, SMOOTH
from kmtorch.solver.pipeline import Given, solve
from kmtorch.solver.result import Result

_SETTINGS = (
    *("family", "prior", "last_pass", "components", "starts", "search", "rounds", "inner_steps"),
    *("last_steps", "noise", "seed", "keep_sharp", "halo", "kernel_weight", "covariance_weight"),
)
_GRADIENTS = "implicit", "fixed"


class BlindDeblur(Layer):
    """The default method with smooth thresholds, so that gradients reach the input.

    `gradient="implicit"` is the true gradient: each kernel fit is differentiated at its optimum.
    `gradient="fixed"` holds the kernel constant, which is cheaper and leaves `latent_weight`
    without a gradient. Both give the same output. With `learnable`, `latent_weight` (of the image
    prior) and `smoothing` (of the last pass) are parameters. `settings` are some of `deblur`'s;
    a module given as `prior` or `last_pass` becomes a submodule, and is trained through the solve.
    """

    log_latent_weight: Tensor
    log_smoothing: Tensor

    def __init__(
        self,
        kernel_size: int = 31,
        *,
        gradient: str = "implicit",
        learnable: bool = False,
        latent_weight: float | None = None,
        smoothing: float = 1.0,
        **settings: Any,
    ) -> None:
        super().__init__()
        for name in settings:
            if name not in _SETTINGS and "." not in name:
                raise TypeError(f"unknown setting {name!r}; {checks.suggest(name, _SETTINGS)}")
        self.kernel_size, self.gradient, self._overrides = kernel_size, gradient, {}
        for name, value in settings.items():
            if isinstance(value, torch.nn.Module):
                self.add_module(name.replace(".", "_"), value)
            self._overrides[name] = None if isinstance(value, torch.nn.Module) else value
        chosen = self._configured()
        warn(chosen.ignored)
        if gradient == "fixed" and "prior" in self._modules:
            warn({"prior": 'with gradient="fixed", the parameters of prior get no gradient'})
        weight = chosen.method.latent.weight if latent_weight is None else latent_weight
        # A parameter that never gets a gradient would stall DistributedDataParallel.
        self._add_weight("latent_weight", weight, learnable and gradient == "implicit")
        self._add_weight("smoothing", smoothing, learnable)

    def _settings(self) -> dict[str, Any]:
        own = {n: self._modules.get(n.replace(".", "_"), v) for n, v in self._overrides.items()}
        return own | {"kernel_size": checks.odd("kernel_size", self.kernel_size, 3)}

    def _configured(self) -> Configured:
        checks.choice("gradient", self.gradient, _GRADIENTS)
        chosen = configure(DIFFERENTIABLE, self._settings())
        method = chosen.method
        for path in ("latent.proximal", "last_pass.proximal"):  # a setting may have swapped these
            if constants.has(method, path) and type(constants.lookup(method, path)) is Proximal:
                method = constants.replaced(method, path, SMOOTH)
        return chosen._replace(method=method)

    def solve(self, images: Tensor, *, latent_weight: Any = None, smoothing: Any = None) -> Result:
        """As `deblur`, with gradients in the result's image, kernel and mixture.

        `latent_weight` and `smoothing` replace the layer's own: a number, or a tensor (B,).
        """
        batch, chosen = as_batch(images), self._configured()
        functional.check_fits(batch, self.kernel_size, self.kernel_size)
        given = images, latent_weight, smoothing, *self.parameters(), *self.buffers()
        sources = *given, self.log_latent_weight, self.log_smoothing
        record = torch.is_grad_enabled() and any(
            getattr(s, "requires_grad", False) for s in sources
        )
        with runtime.solving(images.device, record=record):
            frames = runtime.widened(batch)[:, None].clone(memory_format=torch.contiguous_format)
            finite = frames.isfinite()
            if not finite.all():  # filled first, since a masked NaN still spoils every gradient
                frames = fill(frames.where(finite, 0), finite.to(frames.dtype))
            weight = per_image("latent_weight", latent_weight, self.log_latent_weight, frames)
            smooth = per_image("smoothing", smoothing, self.log_smoothing, frames)
            method = constants.replaced(chosen.method, "restore.smoothing", smooth)
            noise, fixed = chosen.deviations(len(frames), frames), self.gradient == "fixed"
            result = solve(frames, method, Given(noise, fixed_kernel=fixed, weight=weight))
        image = result.image.where(finite[:, 0], batch).to(images.dtype).reshape(images.shape)
        result = result._of_single_frames()
        return replace(result if images.ndim == 4 else result[0], image=image)

    def forward(
        self, images: Tensor, *, latent_weight: Any = None, smoothing: Any = None
    ) -> Tensor:
        """The image of `solve`."""
        restored: Tensor = self.solve(
            images, latent_weight=latent_weight, smoothing=smoothing
        ).image
        return restored

    def extra_repr(self) -> str:
        shown = {"gradient": self.gradient, "learnable": "log_smoothing" in self._parameters}
        for name in ("latent_weight", "smoothing"):
            if not (log := getattr(self, f"log_{name}")).is_meta:
                shown[name] = float(f"{log.detach().exp():.3g}")
        shown |= {n: v for n, v in self._overrides.items() if v is not None and n != "kernel_size"}
        return ", ".join([str(self.kernel_size), *(f"{n}={v!r}" for n, v in shown.items())])
