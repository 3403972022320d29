"""What a sweep runs beside the built-in methods: a user's function or module, and the true kernel."""

import copy
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kmtorch.api import deconvolve
from kmtorch.config import checks
from kmtorch.config.configure import with_tags
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.result import Result
from kmtorch.select.status import Status
from kmtorch.study.identity import name_of

TRUE_KERNEL = "true_kernel"
FUNCTION = "function"  # the entry of a run's settings that holds the user's method
Own = Callable[..., Any] | None


def _imported(name: str, base: Path) -> Any:
    if (folder := str(base.resolve())) not in sys.path:
        sys.path.append(folder)
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"the method {name!r} cannot be imported: {error}") from error


def named(entries: list[Any] | Mapping[str, Any], base: Path) -> dict[str, Own]:
    """Each method's label, with the user's function if it is one. Modules are also sought in `base`."""
    methods: dict[str, Own] = {}
    for label, entry in (
        entries.items() if isinstance(entries, Mapping) else ((None, e) for e in entries)
    ):
        if isinstance(entry, str) and ":" not in entry:
            checks.choice("method", entry, (*METHOD_NAMES, TRUE_KERNEL))
            if label not in (None, entry):
                raise ValueError(f"the built-in method {entry!r} cannot be named {label!r}")
            methods[entry] = None
            continue
        own: Any = _imported(entry, base) if isinstance(entry, str) else entry
        if not callable(own):
            raise TypeError(f"a method must be a name, a function or a module, got {own!r}")
        own = own() if inspect.isclass(own) else own
        stem = label = label or (
            entry.partition(":")[2] if isinstance(entry, str) else name_of(own)
        )
        for number in range(2, len(entries) + 3):
            if label in (*methods, *METHOD_NAMES, TRUE_KERNEL):
                label = f"{stem} {number}"
        methods[label] = own
    return methods


def restorer(
    settings: Mapping[str, Any], device: torch.device
) -> Callable[[Tensor, Tensor | None, bool | None], Result]:
    """Return what restores one case's frames (T, C, H, W): the user's function, or its true kernel."""
    options = {name: value for name, value in settings.items() if name not in (FUNCTION, "seed")}
    if isinstance(own := settings.get(FUNCTION), torch.nn.Module):
        own = copy.deepcopy(own).to(device).eval()

    def restored(frames: Tensor, kernel: Tensor | None, encoded: bool | None) -> Result:
        if own is None:
            if kernel is None:
                raise ValueError("the set gives no true kernel for this image")
            return _as_result(deconvolve(frames[0], kernel, **with_tags(options, encoded)), frames)
        with torch.no_grad(), torch.random.fork_rng([device] * (device.type == "cuda")):
            torch.manual_seed(settings["seed"])
            return _as_result(own(frames.clone(), **options), frames)

    return restored


def _as_result(output: Any, frames: Tensor) -> Result:
    if isinstance(output, Result):
        return output if isinstance(output.status, Status) else output[0]
    image, kernel = output if isinstance(output, tuple) else (output, None)
    shape = frames.shape[1:]
    if getattr(image, "shape", None) not in (shape, (1, *shape)):
        found = tuple(image.shape) if hasattr(image, "shape") else type(image).__name__
        raise ValueError(f"a method must return an image {(1, *shape)}, got {found}")
    image = torch.as_tensor(image).detach().to(frames).reshape(shape)
    if kernel is not None:
        kernel = torch.as_tensor(kernel).detach().to(frames).reshape(kernel.shape[-2:])
    absent: Any = None
    return Result(image, kernel, None, Status.OK, *[absent] * 4)
