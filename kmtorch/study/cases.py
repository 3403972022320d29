"""Restore and score a set's images. This is all that a cluster's worker runs."""

import base64
import platform
import time
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from kmtorch import __version__, io, metrics
from kmtorch.api import deblur, deconvolve
from kmtorch.bursts import deblur_frames
from kmtorch.config.configure import with_tags
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.io import arrays
from kmtorch.io.picture import cause
from kmtorch.io.previews import busiest, kernel_picture, strip
from kmtorch.io.transfer import holds_display_values
from kmtorch.kernels import measured
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops import runtime
from kmtorch.result import Result
from kmtorch.select.trace import Trace
from kmtorch.study import own_methods
from kmtorch.study.sets import Scoring
from kmtorch.study.spec import Metric

Record = dict[str, Any]
FAILED = "failed"
BATCH = 10  # images per task: what a kill can cost
BATCH_VALUES = 2**22
FIELD_CELLS = 12
FAINT = 0.25  # of the brightest band's peak
THUMBNAIL, CROP, KERNEL = 192, 128, 62  # px
# Without a suffix, a score is taken at the best shift. RMSE is on the 0-255 scale.
SCORES = (
    *("psnr", "rmse", "ssim", "input_psnr", "gain"),
    *("psnr_plain", "rmse_plain", "ssim_plain", "paper_psnr"),
    *("kernel_similarity", "error_ratio", "active_components", "iterations", "seconds"),
    "confidence",
)


class Sample(NamedTuple):
    """A row of a set, and for a burst the blurred frames of the rows after it."""

    name: str
    blurred: Path
    sharp: Path
    kernel: Path | None
    more: tuple[Path, ...] = ()


class Wanted(NamedTuple):
    """How to score, and what to return besides."""

    scoring: Scoring
    error_ratio: bool
    metrics: Mapping[str, Metric]
    image: bool = False
    true_kernel: bool = False


class Outcome(NamedTuple):
    record: Record
    kernel: Tensor | None = None
    blur: Mixture | Field | None = None
    image: Tensor | None = None


class _Loaded(NamedTuple):
    """On the device, so that a GPU does not wait for a CPU to score."""

    frames: Tensor  # (T, C, H, W)
    stored: np.dtype[Any]
    sharp: Tensor
    kernel: Tensor | None  # (h, w), or a grid of them
    encoded: bool | None  # whether it holds display values, if its tags say


def _load(sample: Sample, device: torch.device) -> _Loaded:
    paths, sharp = (sample.blurred, *sample.more), io.read(sample.sharp)._counted()
    pictures = [io.read(path) for path in paths]
    for path, picture in zip(paths, pictures, strict=True):
        if len(picture.pixels) != 1 or picture.pixels.shape != sharp.shape:
            raise ValueError(
                f"{path} is {tuple(picture.pixels.shape)} and {sample.sharp} is "
                f"{tuple(sharp.shape)}; they must be single images of one shape"
            )
    kernel = io.read_kernel(sample.kernel) if sample.kernel else None
    if isinstance(kernel, Field):
        kernel = kernel.grid(FIELD_CELLS, FIELD_CELLS)
    kernel = kernel.render() if isinstance(kernel, Mixture) else kernel
    frames = runtime.moved(torch.cat([picture._counted() for picture in pictures]), device)
    kernel = None if kernel is None else runtime.moved(kernel, device)
    return _Loaded(
        frames,
        pictures[0].dtype,
        runtime.moved(sharp[0], device),
        kernel,
        holds_display_values(pictures[0]),
    )


def _as_saved(image: Tensor, stored: np.dtype[Any]) -> Tensor:
    if stored.kind == "f":
        return image
    top = arrays.full_scale(stored)
    return (image * top).round().clamp(float(np.iinfo(stored).min), top) / top


def _thumbnail(images: list[Tensor], found: Tensor | None, true: Tensor | None) -> str:
    kernels = [] if found is None else [found]
    if found is not None and true is not None:
        true = true[len(true) // 2, true.shape[1] // 2] if true.ndim == 4 else true
        size = min(max(found.shape[-1], measured.trimmed(true).shape[-1]), 2 * found.shape[-1] + 1)
        kernels = [on_grid(kernel, size) for kernel in (found, true)]
    return _jpeg(strip(images, kernels, THUMBNAIL))


def _crops(images: list[Tensor], sharp: Tensor) -> list[str]:
    """At full size. The sharp image alone sets the place and the scale, so all methods share them."""
    rows, columns = (min(CROP, side) for side in sharp.shape[-2:])
    top, left = busiest(sharp, rows, columns)
    cut = [image[:3, top : top + rows, left : left + columns] for image in (*images, sharp)]
    return [_jpeg((part if len(part) == 3 else part[:1]).clamp(0, 1)) for part in cut]


def _jpeg(image: Tensor) -> str:
    picture = image.expand(3, -1, -1).movedim(0, -1)
    pixels = Image.fromarray(arrays.from_floats(picture, np.dtype("uint8")))
    pixels.save(encoded := BytesIO(), "JPEG", quality=88)
    return base64.b64encode(encoded.getvalue()).decode()


def _traced(trace: Trace) -> Record:
    """Return what the report's page shows of a trace."""
    tried = [[name, score, _jpeg(kernel_picture(k, KERNEL))] for name, k, score in trace.candidates]
    return {"facts": trace.facts(), "candidates": tried, "ignored": trace.ignored}


def _check_finite(case: _Loaded, result: Result) -> None:
    if lost := int((case.frames.isfinite().all(0) & ~result.image.isfinite()).sum()):
        raise ValueError(
            f"{lost} of the result's {result.image.numel()} values are NaN or infinite"
        )
    if result.kernel is not None and not result.kernel.isfinite().all():
        raise ValueError("the result's kernel holds NaN or infinite values")


def band_scales(sharp: Tensor) -> Tensor:
    """Return the benchmark's unit (..., C, 1, 1) for each band, in which a faint one counts too."""
    own = sharp.amax((-2, -1), keepdim=True)
    share = own / own.amax(-3, keepdim=True)
    return share.where((share > 0) & (share < FAINT), 1)


def _score(case: _Loaded, result: Result, wanted: Wanted) -> Outcome:
    _check_finite(case, result)
    tones = with_tags({}, case.encoded)
    blurred, sharp, rules = case.frames[0], case.sharp, wanted.scoring._asdict()
    top = float(sharp.nan_to_num().max())
    peak: Any = top if case.stored.kind == "f" and top > 0 and not 0.25 <= top <= 1 else 1.0
    peak = band_scales(sharp) if wanted.true_kernel else peak
    seen = blurred.isfinite() & sharp.isfinite() & result.image.isfinite()
    saved = _as_saved(result.image, case.stored)
    restored, blurred, sharp = (t.where(seen, 0) / peak for t in (saved, blurred, sharp))
    moved = metrics.align(restored, sharp, **rules)
    kernels: Tensor | None = result.kernel  # a user's method may give none
    # A burst is judged by its first frame's kernel.
    first: Any = () if kernels is None else (0,) * (kernels.ndim - 2)
    kernel = None if kernels is None else kernels[first]
    scores = {
        "psnr": metrics.psnr(*moved),
        "rmse": 255 * metrics.rmse(*moved),
        "ssim": metrics.ssim(*moved),
        "input_psnr": metrics.psnr(*metrics.align(blurred, sharp, **rules)),
        "psnr_plain": metrics.psnr(restored, sharp),
        "rmse_plain": 255 * metrics.rmse(restored, sharp),
        "ssim_plain": metrics.ssim(restored, sharp),
        "paper_psnr": metrics.paper_psnr(255 * restored, 255 * sharp),
        "iterations": result.iterations,
        "confidence": result.confidence,
    }
    scores["gain"] = scores["psnr"] - scores["input_psnr"]
    if result.mixture:
        scores["active_components"] = result.mixture.active[first]
    if case.kernel is not None and kernel is not None:
        cells = result.field and case.kernel.ndim == 4
        found = result.field.grid(*case.kernel.shape[:2]) if cells else kernel
        scores["kernel_similarity"] = metrics.kernel_similarity(found, case.kernel).mean()
        if wanted.true_kernel:
            known = _as_saved(deconvolve(case.frames[0], case.kernel, **tones), case.stored)
            best = metrics.psnr(*metrics.align(known.where(seen, 0) / peak, sharp, **rules))
            scores["true_kernel_gain"] = best - scores["input_psnr"]
        if wanted.error_ratio:
            ours, true = (
                metrics.rmse(*metrics.align(deconvolve(blurred, each, **tones), sharp, **rules))
                for each in (result.field or kernel, case.kernel)
            )
            scores["error_ratio"] = (ours / true).square()
    record: Record = {name: value.item() for name, value in scores.items() if value is not None}
    record |= {
        name: float(metric(restored.clone(), sharp.clone()))
        for name, metric in wanted.metrics.items()
    }
    record["status"] = str(result.status)
    record["picture"] = _thumbnail([blurred, restored, sharp], kernel, case.kernel)
    record["crops"] = _crops([blurred, restored], sharp)
    record |= {"trace": _traced(result.trace)} if result.trace else {}
    blur = result.field or result.mixture
    image = result.image.cpu().clone() if wanted.image else None
    return Outcome(
        record,
        None if kernels is None else kernels.cpu().clone(),
        blur and blur._to(torch.device("cpu")),
        image,
    )


def failure(error: BaseException) -> Outcome:
    return Outcome({"status": FAILED, "error": cause(error)})


def context(device: torch.device) -> Record:
    """What a time belongs to."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    versions = {"kmtorch": __version__, "torch": str(torch.__version__)}
    return {
        "device": name,
        "threads": torch.get_num_threads(),
        "python": platform.python_version(),
        **versions,
    }


def run_cases(
    samples: Sequence[Sample], method: str, settings: Mapping[str, Any], device: str, wanted: Wanted
) -> list[Outcome]:
    """Return each sample's outcome. One that fails gets its cause, and stops no other.

    Raises:
        runtime.DeviceLost: If the device has stopped working, which is no case's fault.
    """
    target = runtime.pick_device(device)
    outcomes: dict[int, Outcome] = {}
    own = None if method in METHOD_NAMES else own_methods.restorer(settings, target)
    groups: dict[Any, dict[int, _Loaded]] = {}

    def restore(group: dict[int, _Loaded]) -> None:
        try:
            batch, start = torch.cat([case.frames for case in group.values()]), time.perf_counter()
            encoded = next(iter(group.values())).encoded
            if own:
                results = [own(case.frames, case.kernel, encoded) for case in group.values()]
            elif len(batch) > len(group):
                results = [deblur_frames(batch, method, **with_tags(settings, encoded, method))]
            else:
                whole = deblur(batch, method, **with_tags(settings, encoded, method))
                results = [whole[row] for row in range(len(batch))]
            runtime.wait(target)
            seconds = (time.perf_counter() - start) / len(group)
            for (index, case), result in zip(group.items(), results, strict=True):
                outcomes[index] = _score(case, result, wanted)
                outcomes[index].record["seconds"] = seconds
        except Exception as error:
            runtime.check_alive(target, error)
            for index, case in group.items():
                if len(group) == 1:
                    outcomes[index] = failure(error)
                elif index not in outcomes:
                    restore({index: case})

    for index, sample in enumerate(samples):
        try:
            case = _load(sample, target)
        except Exception as error:
            runtime.check_alive(target, error)
            outcomes[index] = failure(error)
            continue
        key = case.frames.shape, case.frames.dtype, case.encoded
        groups.setdefault(key, {})[index] = case
        if sample.more or len(groups[key]) * case.frames.numel() >= BATCH_VALUES:
            restore(groups.pop(key))
    for group in groups.values():
        restore(group)
    ordered = (outcomes[index] for index in range(len(samples)))
    return [outcome._replace(record=outcome.record | context(target)) for outcome in ordered]
