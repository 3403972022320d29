"""A result as a figure and as a file. Imported on first use, since matplotlib is slow."""

import os
from io import BytesIO
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from kmtorch import io
from kmtorch.calibration import Calibration
from kmtorch.io import arrays, formats, previews
from kmtorch.result import Result
from kmtorch.select.status import Status

MOST_SHOWN = 4  # images of a batch


def pixels(result: Result) -> Tensor:
    """Return the image as (B, C, H, W), with integers as shares of their largest value."""
    axis = result._origin.channel_axis
    return (
        arrays.as_batch(result.image, masked=False, channel_axis=axis, quiet=True)[0].detach().cpu()
    )


def save(result: Result, path: str | os.PathLike[str], depth: str | None, overwrite: bool) -> None:
    like, stored = result._origin.picture, str(getattr(result.image, "dtype", "")).split(".")[-1]
    if like is None and depth is None and stored in ("uint8", "uint16"):
        eight = formats.format_of(Path(path)) in ("JPEG", "WEBP", "BMP")
        depth = "uint8" if eight else stored
    io.write(path, pixels(result), like=like, depth=depth, overwrite=overwrite)


def draw(result: Result, figure: Any) -> Any:
    """Draw a row for each image, with its restoration and its kernel."""
    single = isinstance(result.status, Status)
    each = [result] if single else [result[n] for n in range(min(len(result.status), MOST_SHOWN))]
    figure.set_size_inches(7, 3.5 * len(each))
    for one, (left, right) in zip(each, figure.subplots(len(each), 2, squeeze=False), strict=True):
        bottom_up = one._origin.picture is not None and one._origin.picture._metadata.bottom_up
        image = previews.shown([pixels(one)[0]])[0].expand(3, -1, -1).permute(1, 2, 0)
        left.imshow(image.numpy(), origin="lower" if bottom_up else "upper")
        left.set_title(f"{one.status}, confidence {float(one.confidence):.2f}")
        left.set_axis_off()
        first: Any = (0,) * (one.kernel.ndim - 2)
        if one.mixture:
            one.mixture._to(torch.device("cpu"))[first].plot(right)
        else:
            right.imshow(one.kernel[first].detach().cpu().numpy(), cmap="gray")
        right.set_title("kernel" if not first else "first kernel")
    return figure


def draw_calibration(found: Calibration, figure: Any) -> Any:
    """Draw the PSF beside its MTF along both axes."""
    figure.set_size_inches(9, 3.8)
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.4))
    reach = min(
        max(2 * found.fwhm_x.value, 2 * found.fwhm_y.value, 4), found.mixture.kernel_size / 2
    )
    limits = -float(reach), float(reach)
    found.mixture.plot(left).set(title=f"PSF, FWHM {found.fwhm} pixels", xlim=limits, ylim=limits)
    for axis, (value, low, high) in enumerate(zip(*found.mtf, strict=True)):
        right.plot(found.frequencies, value, f"C{axis}", label=f"along {'xy'[axis]}")
        right.fill_between(found.frequencies, low, high, color=f"C{axis}", alpha=0.2, linewidth=0)
    right.plot(
        found.frequencies, found.system_mtf.value.mean(0), "k:", label="both, with the pixel"
    )
    right.set(title="MTF, with 95 % bands", xlabel="cycles per pixel", xlim=(0, 0.5), ylim=(0, 1))
    right.legend()
    if size := found.pixel_size:
        side = (size.down * size.across) ** 0.5
        top = right.secondary_xaxis("top", functions=(lambda f: f / side, lambda f: f * side))
        top.set_xlabel(f"cycles per {size.unit}")
    return figure


def png(result: Result) -> bytes:
    buffer = BytesIO()
    draw(result, Figure(layout="constrained")).savefig(buffer, format="png", dpi=90)
    return buffer.getvalue()
