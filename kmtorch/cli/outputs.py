"""One input's result, and its side files."""

import itertools
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kmtorch import io
from kmtorch.cli.jobs import Job
from kmtorch.cli.places import Places
from kmtorch.io import stored
from kmtorch.io.files import store
from kmtorch.io.picture import blaming
from kmtorch.io.previews import comparison, kernel_picture
from kmtorch.kernels.figures import Figures
from kmtorch.result import Result

SHOWN_KERNELS = 10


class Restored(NamedTuple):
    pixels: Tensor  # (pages, C, H, W)
    results: Sequence[Result | None]  # one per page; None with a known kernel
    remarks: Sequence[str] = ()
    seconds: float = 0.0


def left_out(source: Path, names: Sequence[object], causes: Mapping[int, str]) -> Iterator[str]:
    """Yield a line for each bad file of a burst, or for each run of bad frames in one file."""
    if names:
        yield from (f"{names[index]}: left out: {cause}" for index, cause in causes.items())
        return
    runs = itertools.groupby(enumerate(causes.items()), lambda e: (e[1][0] - e[0], e[1][1]))
    for (_, cause), run in runs:
        first, *rest = (index for _, (index, _) in run)
        which = f"frames {first} to {rest[-1]}" if rest else f"frame {first}"
        yield f"{source}, {which}: left out: {cause}"


def _side_files(
    job: Job, picture: io.Picture, restored: Restored, arguments: Namespace, places: Places
) -> None:
    opener = places.manifest(job.target.parent).writing

    def beside(ending: str) -> Path:
        places.check_side_file(path := job.target.with_name(f"{job.target.name}.{ending}"))
        return path

    def draw(ending: str, pixels: Tensor) -> None:
        store(beside(ending), pixels, None, None, True, "", opener=opener)

    for page, result in enumerate(filter(None, restored.results) if arguments.save_kernel else []):
        prefix = f"{page}." if len(restored.results) > 1 else ""
        with blaming(path := beside(f"{prefix}kernel.npy"), "write it"), opener(path) as file:
            np.save(file, result.kernel.numpy())
        each = result.kernel.reshape(-1, *result.kernel.shape[-2:])[:SHOWN_KERNELS]
        draw(f"{prefix}kernel.png", torch.cat([kernel_picture(kernel) for kernel in each], -1))
        for name, blur in (("kernel", result.mixture), ("field", result.field)):
            if blur:
                with blaming(path := beside(f"{prefix}{name}.json"), "write it"):
                    stored.save(path, blur._content(), opener)
        if result.field:
            draw(f"{prefix}field.png", result.field.picture().sqrt())
    if arguments.compare:
        first = restored.results[0]
        images = {"before": picture.pixels[0], "after": restored.pixels[0]}
        kernels = {"kernel": first.kernel[(0,) * (first.kernel.ndim - 2)]} if first else {}
        if picture._metadata.bottom_up:
            images, kernels = ({k: v.flip(-2) for k, v in d.items()} for d in (images, kernels))
        draw("compare.png", comparison(images, kernels))


def save(
    job: Job,
    picture: io.Picture,
    restored: Restored,
    arguments: Namespace,
    places: Places,
    psfs: Sequence[Figures | None],
) -> list[str]:
    """Write a result and its side files, and return the writer's remarks."""
    # The result comes last: a continued run takes it as the sign that all is done.
    _side_files(job, picture, restored, arguments, places)
    how = "a known kernel" if arguments.kernel else f"method {arguments.method}"
    options = arguments.depth, arguments.overwrite, f"deblurred with {how}"
    opener = partial(places.manifest(job.target.parent).writing, sources=job.sources)
    return store(job.target, restored.pixels, picture, *options, psfs, opener)
