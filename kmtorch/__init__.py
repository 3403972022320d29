"""Blind image deblurring with a Gaussian-mixture kernel, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kmtorch import data, io, metrics, nn, optim, parts, simulate, transforms
    from kmtorch.api import blur, deblur, deconvolve
    from kmtorch.bursts import deblur_frames
    from kmtorch.calibration import Calibration, calibrate
    from kmtorch.config.settings import IgnoredSettingWarning
    from kmtorch.estimate.iteration import Step
    from kmtorch.fitting import estimate_kernel, fit_mixture
    from kmtorch.kernels.field import Field
    from kmtorch.kernels.mixture import Mixture
    from kmtorch.kernels.rendering import render
    from kmtorch.priors.problem import Latent, LatentProblem, Prior
    from kmtorch.result import Result
    from kmtorch.select.status import Status
    from kmtorch.select.trace import Trace
    from kmtorch.study.sweep import sweep

__version__ = "0.4.0"
__all__ = [
    "Calibration",
    "Field",
    "IgnoredSettingWarning",
    "Latent",
    "LatentProblem",
    "Mixture",
    "Prior",
    "Result",
    "Status",
    "Step",
    "Trace",
    "blur",
    "calibrate",
    "data",
    "deblur",
    "deblur_frames",
    "deconvolve",
    "estimate_kernel",
    "fit_mixture",
    "io",
    "metrics",
    "nn",
    "optim",
    "parts",
    "render",
    "simulate",
    "sweep",
    "transforms",
]

# Imported on first use, so that the command line's help does not wait for torch.
_HOMES = {
    "api": ("blur", "deblur", "deconvolve"),
    "bursts": ("deblur_frames",),
    "calibration": ("Calibration", "calibrate"),
    "estimate.iteration": ("Step",),
    "fitting": ("estimate_kernel", "fit_mixture"),
    "select.trace": ("Trace",),
    "select.status": ("Status",),
    "kernels.rendering": ("render",),
    "config.settings": ("IgnoredSettingWarning",),
    "kernels.field": ("Field",),
    "kernels.mixture": ("Mixture",),
    "priors.problem": ("Latent", "LatentProblem", "Prior"),
    "result": ("Result",),
    "study.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"kmtorch.{home}"), name)
    if name in __all__:
        return import_module(f"kmtorch.{name}")
    raise AttributeError(f"module 'kmtorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
