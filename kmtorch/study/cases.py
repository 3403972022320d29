"""Restore and score a set's images. This is all that a cluster's worker runs."""

import base64
import platform
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import torch
from torch import Tensor

from kmtorch import __version__, arrays, io, metrics
from kmtorch.api import deblur
from kmtorch.io.picture import cause
from kmtorch.io.previews import strip
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import Mixture
from kmtorch.runtime import pick_device
from kmtorch.solver.result import Result
from kmtorch.study.sets import Pair

Record = dict[str, Any]
FAILED = "failed"
BATCH = 10  # images per task: what a kill can cost
BATCH_VALUES = 2**22
FIELD_CELLS = 12
THUMBNAIL = 192  # px
# Without a suffix, a score is taken at the best shift. RMSE is on the 0-255 scale.
SCORES = (
    *("psnr", "rmse", "ssim", "input_psnr", "gain"),
    *("psnr_plain", "rmse_plain", "ssim_plain", "paper_psnr"),
    *("kernel_similarity", "error_ratio", "active_components", "iterations", "seconds"),
    "confidence",
)


class _Loaded(NamedTuple):
    blurred: io.Picture
    sharp: Tensor
    kernel: Tensor | None  # (h, w), or a grid of them


def _load(pair: Pair) -> _Loaded:
    blurred, sharp = io.read(pair.blurred), io.read(pair.sharp).pixels
    if len(blurred.pixels) != 1 or blurred.pixels.shape != sharp.shape:
        raise ValueError(
            f"{pair.blurred} is {tuple(blurred.pixels.shape)} and {pair.sharp} is "
            f"{tuple(sharp.shape)}; they must be single images of one shape"
        )
    kernel = io.read_kernel(pair.kernel) if pair.kernel else None
    if isinstance(kernel, Field):
        kernel = kernel.grid(FIELD_CELLS, FIELD_CELLS)
    return _Loaded(blurred, sharp[0], kernel.render() if isinstance(kernel, Mixture) else kernel)


def _score(case: _Loaded, result: Result, error_ratio: bool) -> Record:
    stored = case.blurred.dtype
    # What a saved result would hold.
    saved = arrays.to_floats(arrays.from_floats(result.image, stored))
    blurred, sharp = case.blurred.pixels[0], case.sharp
    top = float(sharp.nan_to_num().max())
    peak = top if stored.kind == "f" and top > 0 and not 0.25 <= top <= 1 else 1.0
    seen = blurred.isfinite() & sharp.isfinite()
    restored, blurred, sharp = (t.where(seen, 0) / peak for t in (saved, blurred, sharp))
    moved = metrics.align(restored, sharp)
    scores = {
        "psnr": metrics.psnr(*moved),
        "rmse": 255 * metrics.rmse(*moved),
        "ssim": metrics.ssim(*moved),
        "input_psnr": metrics.psnr(blurred, sharp, aligned=True),
        "psnr_plain": metrics.psnr(restored, sharp),
        "rmse_plain": 255 * metrics.rmse(restored, sharp),
        "ssim_plain": metrics.ssim(restored, sharp),
        "paper_psnr": metrics.paper_psnr(255 * restored, 255 * sharp),
        "iterations": result.iterations,
        "confidence": result.confidence,
    }
    scores["gain"] = scores["psnr"] - scores["input_psnr"]
    if result.mixture:
        scores["active_components"] = result.mixture.active
    if case.kernel is not None:
        on_grid = result.field and case.kernel.ndim == 4
        found = result.field.grid(*case.kernel.shape[:2]) if on_grid else result.kernel
        scores["kernel_similarity"] = metrics.kernel_similarity(found, case.kernel).mean()
        if error_ratio:
            scores["error_ratio"] = metrics.error_ratio(
                blurred, sharp, result.field or result.kernel, case.kernel
            )
    picture = strip([blurred, restored, sharp], [result.kernel], THUMBNAIL).movedim(0, -1)
    encoded = imagecodecs.jpeg8_encode(arrays.from_floats(picture, np.dtype("uint8")), level=88)
    record: Record = {name: value.item() for name, value in scores.items()}
    return record | {"status": str(result.status), "picture": base64.b64encode(encoded).decode()}


def failure(error: BaseException) -> Record:
    return {"status": FAILED, "error": cause(error)}


def run_cases(
    pairs: Sequence[Pair], method: str, settings: Mapping[str, Any], device: str, error_ratio: bool
) -> list[Record]:
    """One record per pair. A case that fails gets its cause, and does not stop the others."""
    target = pick_device(device)
    records: dict[int, Record] = {}
    groups: dict[Any, dict[int, _Loaded]] = {}

    def restore(group: dict[int, _Loaded]) -> None:
        try:
            batch = torch.cat([case.blurred.pixels for case in group.values()])
            start = time.perf_counter()
            results = deblur(batch, method, device=target, **settings)
            seconds = {"seconds": (time.perf_counter() - start) / len(group)}
            for row, (index, case) in enumerate(group.items()):
                records[index] = _score(case, results[row], error_ratio) | seconds
        except Exception as error:
            for index, case in group.items():
                if len(group) == 1:
                    records[index] = failure(error)
                elif index not in records:
                    restore({index: case})

    for index, pair in enumerate(pairs):
        try:
            case = _load(pair)
        except Exception as error:
            records[index] = failure(error)
            continue
        pixels = case.blurred.pixels
        key = pixels.shape, pixels.dtype
        groups.setdefault(key, {})[index] = case
        if len(groups[key]) * pixels.numel() >= BATCH_VALUES:
            restore(groups.pop(key))
    for group in groups.values():
        restore(group)

    name = torch.cuda.get_device_name(target) if target.type == "cuda" else target.type
    versions = {"kmtorch": __version__, "torch": str(torch.__version__)}
    context = {"device": name, "python": platform.python_version(), **versions}
    return [records[index] | context for index in range(len(pairs))]
