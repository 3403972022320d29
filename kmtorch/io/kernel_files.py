"""Files that go with an image: its kernel, and its mask."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks, limits
from kmtorch.io import fits, npy, stored
from kmtorch.io.files import PathLike, read, store, warn
from kmtorch.io.formats import format_of
from kmtorch.io.picture import FileError, Metadata, Picture, blaming
from kmtorch.io.pixel_sizes import PixelSize
from kmtorch.io.values import SCIENTIFIC
from kmtorch.kernels import field, measured
from kmtorch.kernels.field import Field
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops.functional import HALO_REACH

NEGATIVE = 0.1  # of the light; measured kernels have less
SAME_SIZE = 0.02  # pixel sizes or kernels that differ by a smaller share are the same


def _blur(content: Any) -> Mixture | Field:
    is_field = isinstance(content, dict) and content.get("format") == field.FORMAT
    return Field._of(content) if is_field else Mixture._of(content)


class KernelFile(NamedTuple):
    blur: Tensor | Mixture | Field  # as pixels (h, w), (C, h, w) or (rows, columns, h, w)
    remarks: Sequence[str] = ()
    pixel_size: PixelSize | None = None
    oversampling: float = 1.0

    @property
    def has_channels(self) -> bool:
        return isinstance(self.blur, Tensor) and self.blur.ndim == 3

    def for_image(self, like: Picture | None, per_channel: bool) -> tuple[Any, list[str]]:
        """Return the blur on the pixels of `like`, and what was done to it."""
        blur, remarks, own = self.blur, [], self.pixel_size
        if not isinstance(blur, Tensor):
            return blur, []
        if self.has_channels and not per_channel:
            remarks.append(
                "its channels differ, and their mean is used; per_channel keeps them apart"
            )
            blur = blur.mean(0)
        wanted = like and like._metadata.pixel_size
        if own and wanted and own.unit == wanted.unit:
            ratios = own.down / wanted.down, own.across / wanted.across
            if max(abs(math.log(ratio)) for ratio in ratios) > SAME_SIZE:
                if max(ratios) * max(blur.shape[-2:]) > limits.KERNEL_SIZE:
                    raise ValueError(
                        f"the kernel's pixels are {own}, far more than the image's {wanted}"
                    )
                remarks.append(f"its pixels are {own} and the image's {wanted}, so it is resampled")
                return measured.rescaled(blur, *ratios), remarks
        elif own and wanted:
            remarks.append(f"its pixel size of {own} cannot be compared with the image's {wanted}")
        if self.oversampling > 1:
            finer = f"{self.oversampling:g} times finer than the detector"
            remarks.append(f"it is sampled {finer}; bin it to match")
        return blur, remarks


def _pixels(path: Path, per_channel: bool) -> KernelFile:
    """Read a kernel's pixels in the file's own shape, except that colours come first."""
    if path.suffix.lower() == ".npy":
        kernel = torch.from_numpy(npy.load(path, limits.PIXELS).astype(np.float64))
        if colours := kernel.shape[2:] == (3,) and min(kernel.shape[:2]) > 3:
            kernel = kernel.permute(2, 0, 1)
        file = KernelFile(kernel)
    else:
        picture = read(path)
        pixels = picture.pixels if picture.mask is None else picture.pixels * picture.mask
        kernel = pixels[0].double() if len(pixels) == 1 else pixels.double().mean(1)
        colours = len(pixels) in (1, picture.axes.get("C"))
        factor = fits.oversampling(picture) if picture.format == "FITS" else 1
        file = KernelFile(kernel, (), picture._metadata.pixel_size, factor)
    grid = kernel.ndim == 4 and kernel.shape[1] > 1 and not per_channel
    while not grid and kernel.ndim > 2 and len(kernel) == 1:
        kernel = kernel[0]
    channels = kernel.ndim == 3 and (colours or per_channel)
    if not (kernel.ndim == 2 or grid or channels) or not kernel.numel():
        raise ValueError(
            f"its shape is {tuple(kernel.shape)}, not (h, w), (rows, columns, h, w), "
            "or (C, h, w) with per_channel"
        )
    if channels and not per_channel:
        lit = kernel[ops.total(kernel).flatten() != 0]  # a grey kernel may be drawn in one colour
        shapes = lit / ops.total(lit)
        if len(lit) < len(kernel) or (shapes - shapes.mean(0)).norm() < SAME_SIZE * shapes.norm():
            kernel = kernel.mean(0)
    return file._replace(blur=kernel)


def load_kernel(path: Path, per_channel: bool = False) -> KernelFile:
    """Read and tidy a kernel. It keeps its channels if they differ, or with `per_channel`."""
    with blaming(path, "use it as a kernel"):
        if path.suffix.lower() == ".json":
            try:
                return KernelFile(stored.load(path, "mixture or field", _blur))
            except ValueError as error:
                raise FileError(str(error)) from error
        file = _pixels(path, per_channel)
        kernel = file.blur
        assert isinstance(kernel, Tensor)
        if not kernel.isfinite().all():
            raise ValueError("its values must be finite, with a positive sum")
        if kernel.ndim == 4:
            faults = measured.tidied(kernel.mean((0, 1)))[1]
            remarks = [f"{fault}; put that right in each of its kernels" for fault in faults]
        else:
            kernel, faults = measured.tidied(kernel)
            remarks = [f"{fault}, which has been put right" for fault in faults]
        sums = ops.total(kernel)
        if not (sums > 0).all():
            raise ValueError("its values must be finite, with a positive sum")
        if (share := float(kernel.clamp_max(0).sum() / -sums.sum())) > NEGATIVE:
            remarks.append(f"its negative values make {share:.0%} of its sum, and a blur has none")
        return file._replace(blur=(kernel / sums).float(), remarks=remarks)


def read_kernel(
    path: PathLike, *, like: Picture | None = None, per_channel: bool = False
) -> Tensor | Mixture | Field:
    """Read a point-spread function, and tidy it for `deconvolve`.

    A kernel that is off its centre, on a background or inverted is put right. Each such change
    comes with a `FileWarning`.

    Args:
        path: A `.npy`, image or FITS file, or the JSON of a mixture or a field.
        like: The image that it is for. If both files record the size of their pixels, the kernel is
            resampled to the image's.
        per_channel: Whether a colour file or a stack gives a kernel for each channel.

    Returns:
        A kernel (h, w) with unit sum, or (C, h, w) with `per_channel`. A `.npy` file may also give
        a grid (rows, columns, h, w), and JSON gives a `Mixture` or a `Field`.

    Raises:
        FileError: If the file cannot be read, or holds no kernel.

    Examples:
        >>> kmtorch.io.write("psf.tif", kmtorch.simulate.shake_kernels(1, 7)[0], depth="float32")
        >>> round(kmtorch.io.read_kernel("psf.tif").sum().item(), 3)
        1.0
    """
    file = load_kernel(Path(path), checks.flag("per_channel", per_channel))
    kernel, remarks = file.for_image(like, per_channel)
    warn(Path(path), [*file.remarks, *remarks])
    return kernel


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a name that a measured PSF cannot be saved under."""
    if path.suffix.lower() != ".json" and format_of(path) not in SCIENTIFIC:
        raise FileError(f"{path}: a PSF is saved as .json, TIFF, FITS or .npy")
    if os.path.lexists(path) and not overwrite:
        raise FileError(f"{path}: it exists; pass overwrite=True to replace it")


def write_kernel(path: Path, mixture: Mixture, size: PixelSize | None, bottom_up: bool) -> None:
    """Write the mixture's pixels, in the same order of rows as the images that it was found on."""
    side = int(mixture.kernel_size) * (HALO_REACH if mixture.halo.any() else 1)
    pixels = mixture.render(min(side, limits.KERNEL_SIZE)).float()[None, None]
    kind = format_of(path)
    assert kind is not None
    like = Picture(
        pixels, kind, np.dtype("float32"), Metadata(bottom_up=bottom_up, pixel_size=size)
    )
    store(path, pixels, like, None, True, "a PSF, measured by calibrate")


def mask_for(mask: Picture, picture: Picture, invert: bool) -> Tensor:
    """Return which pixels (pages or 1, 1, H, W) count: those not 0, or with `invert` the others."""
    (pages, _, *sides), (count, _, *wanted) = mask.pixels.shape, picture.pixels.shape
    if sides != wanted or pages not in (1, count):
        raise ValueError(
            f"it has {count} pages of {wanted[0]}×{wanted[1]} pixels, "
            f"and the mask {pages} of {sides[0]}×{sides[1]}"
        )
    values = mask._counted().nan_to_num(0)
    # A lossy codec leaves no pixel at exactly 0.
    marked = (values > 0.5 if mask.format == "JPEG" else values != 0).any(1, keepdim=True)
    upside_down = {mask._metadata.bottom_up, picture._metadata.bottom_up} == {True, False}
    return (marked.flip(-2) if upside_down else marked) != invert
