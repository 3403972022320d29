"""What a sweep runs beside the built-in methods: a user's function or module, and the true kernel."""

import copy
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kmtorch.config import checks
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.result import Result
from kmtorch.select.status import Status
from kmtorch.study.identity import name_of
from kmtorch.study.loading import Loaded
from kmtorch.study.scoring import deconvolved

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
    """Label the methods, each with the user's function if it is one. `base` may hold modules."""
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


def results(cases: Sequence[Loaded], frames: Tensor, settings: Mapping[str, Any]) -> list[Result]:
    """Restore `frames` (B, T, C, H, W) by the user's function, or else with their true kernels."""
    options = {name: value for name, value in settings.items() if name not in (FUNCTION, "seed")}
    if (own := settings.get(FUNCTION)) is None:
        if any(case.kernel is None for case in cases):
            raise ValueError("the set gives no true kernel for this image")
        images = deconvolved(frames[:, 0], [c.kernel for c in cases], cases[0].encoded, options)
        return [_as_result(image, frames[0]) for image in images]
    device, made = frames.device, []
    own = copy.deepcopy(own).to(device).eval() if isinstance(own, torch.nn.Module) else own
    for burst in frames:
        with torch.no_grad(), torch.random.fork_rng([device] * (device.type == "cuda")):
            torch.manual_seed(settings["seed"])
            made.append(_as_result(own(burst.clone(), **options), burst))
    return made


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
