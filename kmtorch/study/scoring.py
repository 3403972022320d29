"""The scores of a batch of cases, taken on their device."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import metrics
from kmtorch.config.configure import configure
from kmtorch.config.methods import KNOWN
from kmtorch.driving import run_known
from kmtorch.io import arrays, inputs
from kmtorch.io.picture import cause
from kmtorch.ops import runtime
from kmtorch.ops.grouping import groups
from kmtorch.result import Result
from kmtorch.study.loading import Loaded

Record = dict[str, Any]
Metric = Callable[[Any, Any], Any]
FAINT = 0.25  # of the brightest band's peak
# Without a suffix, a score is taken at the best shift. RMSE is on the 0-255 scale.
SCORES = (
    *("psnr", "rmse", "ssim", "input_psnr", "gain"),
    *("psnr_plain", "rmse_plain", "ssim_plain", "paper_psnr"),
    *("kernel_similarity", "error_ratio", "active_components", "iterations", "seconds"),
    "confidence",
)


class Compared(NamedTuple):
    """Images (B, C, H, W) as they are scored: with full scale at 1, and 0 where any has a gap."""

    restored: Tensor
    blurred: Tensor
    sharp: Tensor
    unit: Tensor  # what they were divided by
    seen: Tensor


def band_scales(sharp: Tensor) -> Tensor:
    """Return the benchmark's unit (..., C, 1, 1) for each band, in which a faint one counts too."""
    own = sharp.amax((-2, -1), keepdim=True)
    share = own / own.amax(-3, keepdim=True)
    return share.where((share > 0) & (share < FAINT), 1)


def _as_saved(image: Tensor, stored: np.dtype[Any]) -> Tensor:
    if stored.kind == "f":
        return image
    top = arrays.full_scale(stored)
    return (image * top).round().clamp(float(np.iinfo(stored).min), top) / top


def compared(cases: Sequence[Loaded], blurred: Tensor, images: Tensor, by_band: bool) -> Compared:
    """Return the restored `images` of cases that are alike, with what they are compared with."""
    stored, sharp = cases[0].stored, torch.stack([case.sharp for case in cases])
    sharp = runtime.moved(sharp, images.device).to(blurred.dtype)
    top = sharp.nan_to_num().amax((1, 2, 3), keepdim=True)
    unit = top.where((top > 0) & ((top < 0.25) | (top > 1)) & (stored.kind == "f"), 1)
    unit = band_scales(sharp) if by_band else unit
    seen = blurred.isfinite() & sharp.isfinite() & images.isfinite()
    restored, blurred, sharp = (
        part.where(seen, 0) / unit for part in (_as_saved(images, stored), blurred, sharp)
    )
    return Compared(restored, blurred, sharp, unit, seen)


def deconvolved(
    images: Tensor, blurs: Sequence[Any], encoded: bool | None, settings: Mapping[str, Any]
) -> Tensor:
    """Return each of the `images` under its known blur. Kernels of one shape share a batch."""
    chosen, restored = configure(KNOWN, settings, blind=False), torch.empty_like(images)
    plain = [isinstance(blur, Tensor) and blur.ndim == 2 for blur in blurs]
    for _, rows in groups([b.shape if plain[row] else row for row, b in enumerate(blurs)]):
        blur = torch.stack([blurs[row] for row in rows]) if plain[rows[0]] else blurs[rows[0]]
        one = inputs.taken(images[rows])._replace(encoded=encoded)
        restored[rows] = run_known(one, blur, chosen, images.device, tidy=True)
    return restored


def first_kernel(result: Result) -> Tensor | None:
    """Return the kernel that a case is judged by, which of a burst is the first frame's."""
    kernels: Tensor | None = result.kernel  # a user's method may give none
    return None if kernels is None else kernels[(0,) * (kernels.ndim - 2)]


def scores(
    cases: Sequence[Loaded], given: Tensor, own: Compared, blurs: Sequence[Any], true_kernel: bool
) -> list[Record]:
    """Score the images. `given` are the blurred ones, and `blurs` those found, for the error ratio."""
    (restored, blurred, sharp, unit, seen), first = own, cases[0]

    def aligned(images: Tensor, rows: Any = slice(None)) -> tuple[Tensor, Tensor]:
        return metrics.align(images, sharp[rows], **first.scoring._asdict())

    moved, before = aligned(restored), metrics.psnr(*aligned(blurred))
    columns = {
        "psnr": (psnr := metrics.psnr(*moved)),
        "rmse": 255 * metrics.rmse(*moved),
        "ssim": metrics.ssim(*moved),
        "input_psnr": before,
        "gain": psnr - before,
        "psnr_plain": metrics.psnr(restored, sharp),
        "rmse_plain": 255 * metrics.rmse(restored, sharp),
        "ssim_plain": metrics.ssim(restored, sharp),
        "paper_psnr": metrics.paper_psnr(255 * restored, 255 * sharp),
    }
    table = torch.stack(list(columns.values()), 1).tolist()
    records = [dict(zip(columns, row, strict=True)) for row in table]
    true = [c.kernel for c in cases]

    def enter(name: str, rows: list[int], values: Tensor) -> None:
        for row, value in zip(rows, values.tolist(), strict=True):
            records[row][name] = value

    if true_kernel and (rows := [row for row, kernel in enumerate(true) if kernel is not None]):
        known = deconvolved(given[rows], [true[row] for row in rows], first.encoded, {})
        known = _as_saved(known, first.stored).where(seen[rows], 0) / unit[rows]
        enter("true_kernel_gain", rows, metrics.psnr(*aligned(known, rows)) - before[rows])
    if rows := [row for row, blur in enumerate(blurs) if not (blur is None or true[row] is None)]:
        each = (
            deconvolved(blurred[rows], [k[r] for r in rows], first.encoded, {})
            for k in (blurs, true)
        )
        ours, least = (metrics.rmse(*aligned(images, rows)) for images in each)
        enter("error_ratio", rows, (ours / least).square())
    return records


def of_kernel(case: Loaded, result: Result) -> Record:
    """Return the scores that need no image, from a result on the host."""
    found = {"iterations": result.iterations, "confidence": result.confidence}
    if result.mixture:
        found["active_components"] = result.mixture.active.flatten()[0]
    if case.kernel is not None and (kernel := first_kernel(result)) is not None:
        cells = result.field and case.kernel.ndim == 4
        kernel = result.field.grid(*case.kernel.shape[:2]) if cells else kernel
        found["kernel_similarity"] = metrics.kernel_similarity(kernel, case.kernel).mean()
    return {name: value.item() for name, value in found.items() if value is not None}


def of_user(own: Mapping[str, Metric], restored: Tensor, sharp: Tensor) -> Record:
    """Return a user's metrics of one image. One that fails is None, with its cause under "faults"."""
    record: Record = {"faults": {}}
    for name, metric in own.items():
        try:
            record[name] = float(metric(restored.clone(), sharp.clone()))
        except Exception as error:
            runtime.check_alive(restored.device, error)
            record[name], record["faults"][name] = None, cause(error)
    return record
