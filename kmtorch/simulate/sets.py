"""Simulated observations, written as a set: a folder with `pairs.csv`."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from kmtorch import io
from kmtorch.api import blur
from kmtorch.config import checks
from kmtorch.io.cells import as_csv, unguarded
from kmtorch.io.files import store
from kmtorch.io.manifest import Manifest, refuse
from kmtorch.simulate.atmosphere import turbulence_kernels
from kmtorch.simulate.camera import add_noise, defocus_kernels, shake_kernels
from kmtorch.simulate.fields import varying_field
from kmtorch.simulate.recipe import KINDS, VARYING, Recipe
from kmtorch.simulate.scenes import spacecraft

BATCH_VALUES = 2**22  # blurred at once


def _kernels(recipe: Recipe, strength: float, image: Tensor, seed: int) -> Iterable[Tensor]:
    """Yield the kernels in batches (B, h, w), or as one grid (rows, columns, h, w) for each frame."""
    if recipe.kind in VARYING:
        shape, seeds = (image.shape[-2], image.shape[-1]), range(seed, seed + recipe.frames)
        return (varying_field(recipe.kind, shape, strength, seed=own)._like for own in seeds)
    return _uniform(recipe, strength, image, seed).split(max(1, BATCH_VALUES // image.numel()))


def _uniform(recipe: Recipe, strength: float, image: Tensor, seed: int) -> Tensor:
    if recipe.kind == "turbulence":
        size = min(max(127, int(6 * strength) | 1), (min(image.shape[-2:]) - 1) | 1)
        return turbulence_kernels(recipe.frames, strength, size=size, seed=seed)
    make = shake_kernels if recipe.kind == "shake" else defocus_kernels
    return make(recipe.frames, strength, seed=seed)


def _row(name: str, label: str, strength: float, index: int) -> list[str]:
    stem = f"{name}_{label}{strength:g}_{index:03}"
    return [stem, f"blurred/{stem}.png", f"sharp/{name}.png", f"kernels/{stem}.npy"]


def _check_free(manifest: Manifest, rows: Iterable[list[str]]) -> None:
    """Refuse to replace any file but those of the folder's set, or of an interrupted one."""
    table, listed = manifest.folder / "pairs.csv", set()
    if table.exists():
        lines = table.read_text(encoding="utf-8", errors="replace").splitlines()
        listed = {unguarded(cell) for row in csv.reader(lines) for cell in row}
    names = dict.fromkeys(name for row in rows for name in row[1:] if name not in listed)
    refuse(path for name in names if not manifest.is_free(path := manifest.folder / name))


def write_set(
    folder: str | os.PathLike[str],
    images: Mapping[str, Tensor] | None = None,
    *,
    overwrite: bool = False,
    **options: str | float | Sequence[float] | None,
) -> Path:
    """Blur sharp images, and write them as a set with its `pairs.csv` and true kernels.

    Args:
        folder: Where the set goes.
        images: For each name, an image (C, H, W) from 0 to 1. By default a spacecraft is drawn.
        overwrite: Whether an existing set may be replaced.
        **options: `kind` is "turbulence", "shake", "defocus", "roll", "lens" or "tilt". `strengths`
            lists its values of D/r0, length, radius or extent. `frames` is the number for each
            image and strength. The others are `photons`, `read_noise`, `size`, `grey` and `seed`.

    Returns:
        The folder.

    Raises:
        ValueError: For a wrong option, if the folder holds a set already, or if a file that
            belongs to no set would be replaced.

    Examples:
        >>> folder = kmtorch.simulate.write_set("set", kind="defocus", frames=1, size=64)
        >>> (folder / "pairs.csv").exists()
        True
    """
    recipe, folder = Recipe.checked(options), Path(folder)
    if images is None:
        images = {"spacecraft": spacecraft(recipe.size, recipe.seed)}
    for name in images:
        if Path(name).name != name or not name:
            raise ValueError(f"an image's name must be a plain file name, got {name!r}")
    if not overwrite and (folder / "pairs.csv").exists():
        raise io.FileError(f"{folder}: it holds a set already; overwrite it, or choose another")

    rows, label = [], KINDS[recipe.kind][0]
    manifest, frames = Manifest(folder), range(recipe.frames)
    _check_free(
        manifest, (_row(n, label, s, i) for n in images for s in recipe.strengths for i in frames)
    )

    def write(name: str, pixels: Tensor) -> None:
        store(folder / name, pixels, None, "uint16", True, "", opener=manifest.writing)

    rng = np.random.default_rng(checks.whole("seed", recipe.seed, 0))
    for name, image in images.items():
        image = image.mean(0, keepdim=True) if recipe.grey and image.ndim == 3 else image
        image = image[(None,) * (3 - image.ndim)]
        write(f"sharp/{name}.png", image)
        for strength in recipe.strengths:
            kernels, index = _kernels(recipe, strength, image, int(rng.integers(2**62))), 0
            for batch in kernels:
                each = batch[None] if batch.ndim == 4 else batch
                blurred = add_noise(
                    blur(image.expand(len(each), -1, -1, -1), batch),
                    photons=recipe.photons or None,
                    read_noise=recipe.read_noise,
                    seed=int(rng.integers(2**62)),
                )
                for frame, kernel in zip(blurred, each, strict=True):
                    row = _row(name, label, strength, index)
                    write(row[1], frame)
                    with manifest.writing(folder / row[3]) as file:
                        np.save(file, kernel.numpy())
                    rows.append(row)
                    index += 1
    # Last, so that a set is never seen half written.
    with manifest.writing(folder / "pairs.csv") as file:
        file.write(as_csv([["name", "blurred", "sharp", "kernel"], *rows]))
    return folder
