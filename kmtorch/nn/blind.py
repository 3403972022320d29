"""The blind solver as a layer."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks, constants
from kmtorch.config.configure import Configured, configure, warn
from kmtorch.config.methods import DIFFERENTIABLE, FAST_LAYER, Method
from kmtorch.estimate.unrolled import Unrolling
from kmtorch.kernels.mixture import Mixture
from kmtorch.nn.base import Layer, as_batch, filled, per_image, unseen
from kmtorch.nn.proposals import proposed
from kmtorch.observe.overlays import Bars
from kmtorch.ops import functional, runtime
from kmtorch.ops.proximal import Proximal, SmoothProximal
from kmtorch.optim.unrolled import Unrolled
from kmtorch.pipeline import Given, solve, solve_images
from kmtorch.priors.sparse import Sparse
from kmtorch.result import Result
from kmtorch.shared.survey import of_whole_batch

_SETTINGS = (
    *("family", "prior", "last_pass", "components", "starts", "search", "rounds", "inner_steps"),
    *("last_steps", "noise", "seed", "keep_sharp", "halo", "kernel_weight", "covariance_weight"),
)
_GRADIENTS = "implicit", "fixed"
_METHODS = {"mixture": DIFFERENTIABLE, "fast": FAST_LAYER}
Call = TypeVar("Call", bound=Callable[..., Any])


def _uncompiled(call: Call) -> Call:
    """Keep a call out of `torch.compile`, whose tracing would take far longer than any run gains."""

    @wraps(call)
    def plain(*arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling():  # only then, since it imports the compiler
            return torch.compiler.disable(call)(*arguments, **options)
        return call(*arguments, **options)

    return cast(Call, plain)


def _is_part(setting: Any) -> bool:
    return not constants.is_constant(setting) and not isinstance(setting, list | Tensor)


class _Call(NamedTuple):
    frames: Tensor  # (B, 1, C, H, W), without gaps
    method: Method
    given: Given


class BlindDeblur(Layer):
    """Blind deblurring as a layer. It is the method of `kmtorch.deblur`, with gradients.

    Args:
        kernel_size: The side of the kernel's grid, which is odd. By default it is 31, and less of
            that is fitted on a small image.
        method: "fast" does a fixed amount of work, and is the one to train through. "mixture"
            solves every kernel fit to its optimum, and differentiates it there.
        gradient: "implicit" includes the kernel's dependence on the input. "fixed" treats the
            kernel as a constant, and gives the same output.
        shared: Whether one kernel is fitted to the whole batch.
        learnable: Whether `latent_weight` and `smoothing` are parameters. With the fast method, its
            step sizes and thresholds are then parameters too.
        latent_weight: The weight of the image prior, by default the prior's own.
        smoothing: A factor on the last pass's regularisation.
        **settings: Some of those of `deblur`. A module given as `prior` or `last_pass` becomes a
            submodule, and is trained too.

    Raises:
        TypeError: For a setting that the layer does not take.
        ValueError: For a wrong value.

    Examples:
        >>> kmtorch.nn.BlindDeblur(9, method="fast")(torch.rand(2, 1, 48, 48)).shape
        torch.Size([2, 1, 48, 48])
    """

    log_latent_weight: Tensor
    log_smoothing: Tensor
    log_step_sizes: Tensor
    log_thresholds: Tensor
    method = "mixture"  # also of a layer that an earlier release has pickled
    _size_is_given, shared = True, False

    def __init__(
        self,
        kernel_size: int | None = None,
        *,
        method: str = "mixture",
        gradient: str = "implicit",
        shared: bool = False,
        learnable: bool = False,
        latent_weight: float | None = None,
        smoothing: float = 1.0,
        **settings: Any,
    ) -> None:
        super().__init__()
        for name in settings:
            if name not in _SETTINGS and "." not in name:
                raise TypeError(f"unknown setting {name!r}; {checks.suggest(name, _SETTINGS)}")
        self.kernel_size = DIFFERENTIABLE.support.size if kernel_size is None else kernel_size
        self._size_is_given, self.gradient, self._overrides = kernel_size is not None, gradient, {}
        self.method = checks.choice("method", method, _METHODS)
        self.shared = checks.flag("shared", shared)
        for name, value in settings.items():
            if isinstance(value, torch.nn.Module):
                self.add_module(name.replace(".", "_"), value)
            self._overrides[name] = None if isinstance(value, torch.nn.Module) else value
        chosen = self._configured()
        warn(chosen.ignored)
        if gradient == "fixed" and "prior" in self._modules:
            warn({"prior": 'with gradient="fixed", the parameters of prior get no gradient'})
        latent = chosen.method.latent
        # A parameter that never gets a gradient would stall DistributedDataParallel.
        fitted = learnable and gradient == "implicit"
        self._add_weight(
            "latent_weight", latent.weight if latent_weight is None else latent_weight, fitted
        )
        self._add_weight("smoothing", smoothing, learnable)
        if method == "fast":
            if (
                chosen.method.search
                or chosen.method.star_fields
                or chosen.method.schedule.start_count > 1
            ):
                raise ValueError(
                    "the fast method's work is fixed, so it takes no search, starts or star prior"
                )
            self._add_factors("step_sizes", Unrolled.steps, fitted)
            self._add_factors("thresholds", 2, fitted and isinstance(latent, Sparse))

    def _settings(self) -> dict[str, Any]:
        own = {n: self._modules.get(n.replace(".", "_"), v) for n, v in self._overrides.items()}
        size = checks.odd("kernel_size", self.kernel_size, 3)
        given = self._size_is_given or size != DIFFERENTIABLE.support.size
        return own | {"kernel_size": size} if given else own

    def _configured(self) -> Configured:
        checks.choice("gradient", self.gradient, _GRADIENTS)
        chosen = configure(_METHODS[self.method], self._settings())
        method = chosen.method
        if (
            type(getattr(method.last_pass, "proximal", None)) is Proximal
        ):  # a setting has swapped it
            method = constants.replaced(method, "last_pass.proximal", SmoothProximal())
        return chosen._replace(method=method)

    def _records(self, *given: Any) -> bool:
        """Return whether anything needs a gradient."""
        # A `DataParallel` replica holds its parameters as plain attributes.
        held = (value for part in self.modules() for value in vars(part).values())
        inner = (
            t for mixture in given if isinstance(mixture, Mixture) for t in vars(mixture).values()
        )
        sources = *given, *inner, *self.parameters(), *self.buffers(), *held
        return torch.is_grad_enabled() and any(getattr(s, "requires_grad", False) for s in sources)

    def _call(
        self, batch: Tensor, gaps: Tensor, initial: Any, latent_weight: Any, smoothing: Any
    ) -> _Call:
        chosen = self._configured()
        frames = filled(runtime.widened(batch), gaps)[:, None].contiguous()
        weight = per_image("latent_weight", latent_weight, self.log_latent_weight, frames)
        smooth = per_image("smoothing", smoothing, self.log_smoothing, frames)
        method = constants.replaced(chosen.method, "restore.smoothing", smooth)
        if self.method == "fast":
            factors = (log.to(frames).exp() for log in (self.log_step_sizes, self.log_thresholds))
            # Whoever proposes a kernel needs its gradient most where it is wrong.
            judge = method.judge if initial is None else replace(method.judge, keep_sharp=False)
            method = replace(method, judge=judge, _unrolling=Unrolling(*factors))
        first = None if initial is None else proposed(initial, method, frames)
        noise, fixed = chosen.deviations(len(frames), frames), self.gradient == "fixed"
        given = Given(noise, first, fixed_kernel=fixed, weight=weight, filled=gaps[:, None])
        shared = of_whole_batch(frames, method, given) if self.shared else None
        return _Call(frames, method, given._replace(shared=shared))

    def _run(
        self, images: Tensor, whole: bool, mask: Any, *options: Any
    ) -> tuple[Tensor, Result | None]:
        """Return the images, and if wanted the `whole` result, for whose status the host has to wait."""
        batch = as_batch(images)
        functional.check_fits(batch, self.kernel_size, self.kernel_size)
        record = self._records(images, *options)
        # A user's part may be random, or keep running statistics, so it is run only once.
        saving = self.method == "fast" and not any(map(_is_part, self._settings().values()))
        with runtime.solving(images.device, record=record), ops.recomputing.set(saving):
            # A batch that is padded to one size has bars, whose edges would pass for a sharp scene.
            padding = Bars()(ops.channel_mean(runtime.widened(batch.detach())))
            gaps = unseen(batch, mask) | padding
            call = self._call(batch, gaps, *options)
            result = solve(*call) if whole else None
            image = result.image if result else solve_images(*call)
        return batch.where(gaps, image).to(images.dtype).reshape(images.shape), result

    @_uncompiled
    def solve(
        self,
        images: Tensor,
        *,
        mask: Tensor | None = None,
        initial: Any = None,
        latent_weight: Any = None,
        smoothing: Any = None,
    ) -> Result:
        """Deblur as `kmtorch.deblur` does, with gradients in the image, kernel and mixture.

        Args:
            images: (B, C, H, W).
            mask: (B, 1, H, W): 0 on the pixels that are no part of the scene, which come back as
                they were. NaN, and even padding that ends in a step, need none.
            initial: A proposal for the blur, which gets a gradient: parameters (B, N, P) as in
                `kmtorch.render`, a `Mixture`, or kernels (B, h, w).
            latent_weight: A number or (B,), in place of the layer's own.
            smoothing: A number or (B,), in place of the layer's own.

        Raises:
            ValueError: If the images are smaller than the kernel, or an argument does not fit them.
        """
        image, result = self._run(images, True, mask, initial, latent_weight, smoothing)
        assert result is not None
        result = result._of_single_frames()
        return replace(result if images.ndim == 4 else result[0], image=image)

    @_uncompiled
    def forward(
        self,
        images: Tensor,
        physics: Any = None,
        *,
        mask: Tensor | None = None,
        initial: Any = None,
        latent_weight: Any = None,
        smoothing: Any = None,
    ) -> Tensor:
        """Return the image (B, C, H, W) of `solve`, which takes the same keywords.

        `physics` is there for deepinv. The layer is blind, and does not read it.
        """
        if isinstance(physics, Tensor | Mixture):
            raise TypeError(
                "the second argument is deepinv's physics; give a first kernel as initial="
            )
        return self._run(images, False, mask, initial, latent_weight, smoothing)[0]

    def extra_repr(self) -> str:
        shown: dict[str, Any] = {"method": self.method} if self.method != "mixture" else {}
        shown |= {"shared": True} if self.shared else {}
        shown |= {"gradient": self.gradient, "learnable": "log_smoothing" in self._parameters}
        for name in ("latent_weight", "smoothing"):
            if not (log := getattr(self, f"log_{name}")).is_meta:
                shown[name] = float(f"{log.detach().exp():.3g}")
        shown |= {n: v for n, v in self._overrides.items() if v is not None and n != "kernel_size"}
        return ", ".join([str(self.kernel_size), *(f"{n}={v!r}" for n, v in shown.items())])
