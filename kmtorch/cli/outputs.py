"""One input's result, side files and remarks."""

import itertools
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import io
from kmtorch.atomic import replacing
from kmtorch.cli import console
from kmtorch.cli.jobs import Job, identity
from kmtorch.formats import format_of
from kmtorch.io.files import stored_dtype
from kmtorch.io.picture import blaming
from kmtorch.io.previews import kernel_picture, strip
from kmtorch.judge.status import Status
from kmtorch.solver.result import Result

FLUX_WARNING = 0.005  # of the light, lost to an integer type's range
SHOWN_KERNELS = 10


class Restored(NamedTuple):
    pixels: Tensor  # (pages, C, H, W)
    results: list[Result]  # one per page; none with a known kernel


def left_out(source: Path, names: Sequence[object], causes: Mapping[int, str]) -> Iterator[str]:
    """A line for each bad file of a burst, or for each run of bad frames in one file."""
    if names:
        yield from (f"{names[index]}: left out: {cause}" for index, cause in causes.items())
        return
    runs = itertools.groupby(enumerate(causes.items()), lambda e: (e[1][0] - e[0], e[1][1]))
    for (_, cause), run in runs:
        first, *rest = (index for _, (index, _) in run)
        which = f"frames {first} to {rest[-1]}" if rest else f"frame {first}"
        yield f"{source}, {which}: left out: {cause}"


def _side_files(
    job: Job,
    picture: io.Picture,
    restored: Restored,
    arguments: Namespace,
    inputs: Collection[object],
) -> None:
    def beside(ending: str) -> Path:
        path = job.target.with_name(f"{job.target.name}.{ending}")
        if identity(path) in inputs:
            raise io.FileError(f"{path}: it is an input, which is never overwritten")
        return path

    for page, result in enumerate(restored.results if arguments.save_kernel else []):
        prefix = f"{page}." if len(restored.results) > 1 else ""
        path = beside(f"{prefix}kernel.npy")
        with blaming(path, "write it"), replacing(path) as temporary:
            np.save(temporary, result.kernel.numpy())
        kernels = result.kernel.reshape(-1, *result.kernel.shape[-2:])[:SHOWN_KERNELS]
        shown = torch.cat([kernel_picture(kernel) for kernel in kernels], -1)
        io.write(beside(f"{prefix}kernel.png"), shown, overwrite=True)
        if result.mixture:
            with blaming(path := beside(f"{prefix}kernel.json"), "write it"):
                result.mixture.save(path)
        if result.field:
            with blaming(path := beside(f"{prefix}field.json"), "write it"):
                result.field.save(path)
            io.write(beside(f"{prefix}field.png"), result.field.picture().sqrt(), overwrite=True)
    if arguments.compare:
        kernel = restored.results[0].kernel if restored.results else None
        kernel = kernel[0] if kernel is not None and kernel.ndim == 3 else kernel
        shown = strip([picture.pixels[0], restored.pixels[0]], kernel)
        io.write(beside("compare.png"), shown, overwrite=True)


def save(
    job: Job,
    picture: io.Picture,
    restored: Restored,
    arguments: Namespace,
    inputs: Collection[object],
) -> None:
    # The result comes last: a continued run takes it as the sign that all is done.
    _side_files(job, picture, restored, arguments, inputs)
    how = "a known kernel" if arguments.kernel else f"method {arguments.method}"
    io.write(
        job.target,
        restored.pixels,
        like=picture,
        depth=arguments.depth,
        overwrite=arguments.overwrite,
        history=f"deblurred with {how}",
    )
    for page, result in enumerate(restored.results):
        if result.status != Status.OK:
            where = f", page {page}" if len(restored.results) > 1 else ""
            advice = result.status.advice.replace("turn keep_sharp off", "use --no-keep-sharp")
            advice = advice.replace("turn varying on", "use --varying")
            console.say(f"{job.source}{where}: {advice}")
    kind = format_of(job.target) or ""
    dtype = stored_dtype(kind, picture, arguments.depth)
    measured = kind in ("FITS", "TIFF") and dtype.itemsize > 1 and dtype == picture.dtype
    if dtype.kind in "iu" and (measured or picture.dtype.kind == "f"):
        pixels = restored.pixels
        lost = (pixels.clamp(0 if dtype.kind == "u" else -1, 1) - pixels).nansum().abs()
        if lost > FLUX_WARNING * pixels.nansum().abs():
            console.say(
                f"{job.target}: values were clipped to fit {dtype.name}, which changes the flux; "
                "a TIFF or FITS with --depth float32 keeps it"
            )
