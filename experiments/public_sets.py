"""Turn the download of a public benchmark into a set, with the images and scoring of docs/results.md.

    python -m experiments.public_sets levin Levin09blurdata/ sets/levin
    python -m experiments.public_sets lai synthetic_dataset/ sets/lai
    python -m experiments.public_sets kohler download/ sets/kohler

Files are found by name, at any depth. docs/experiments.md says where each is published.
"""

import argparse
import json
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import torch
from scipy.io import loadmat
from torch import Tensor

import kmtorch
from kmtorch import io, metrics
from kmtorch.io.cells import as_csv

Case = tuple[str, Tensor, Tensor, Tensor | None]  # name, blurred, sharp and kernel


def _first(folder: Path, *patterns: str) -> Path:
    for pattern in patterns:
        if found := sorted(path for path in folder.rglob(pattern) if path.is_file()):
            return found[0]
    raise SystemExit(f"{folder} holds no {patterns[0]}")


def levin(folder: Path) -> Iterator[Case]:
    for scene, shake in product(range(1, 5), range(1, 9)):
        stored = loadmat(_first(folder, f"im{scene + 4:02}_flit{shake:02}.mat"))
        blurred, sharp, kernel = (torch.tensor(stored[name]).float() for name in "yxf")
        # Copies disagree on whether it is stored for convolution or for correlation.
        both = kernel, kernel.flip(0, 1)
        best = max(both, key=lambda k: metrics.psnr(kmtorch.blur(sharp, k), blurred, aligned=True))
        yield f"im{scene}_ker{shake}", blurred, sharp, best


def lai(folder: Path) -> Iterator[Case]:
    """The first two scenes of each class, under the four uniform kernels, in grey."""
    for kind, number, shake in product(
        ("manmade", "natural", "people", "saturated", "text"), (1, 2), range(1, 5)
    ):
        scene, name = f"{kind}_{number:02}", f"{kind}_{number:02}_kernel_{shake:02}"
        blurred, sharp = (
            io.read(_first(folder, f"{n}.png")).pixels[0].mean(0) for n in (name, scene)
        )
        yield name, blurred, sharp, None


def kohler(folder: Path) -> Iterator[Case]:
    """The first two scenes under all twelve shakes, each against its first frame of the truth."""
    for scene, shake in product((1, 2), range(1, 13)):
        paths = (
            _first(folder, f"Blurry{scene}_{shake}.png"),
            _first(folder, f"GroundTruth{scene}_1_1.*", f"GroundTruth{scene}[._]*"),
        )
        blurred, sharp = (io.read(path).pixels[0] for path in paths)
        yield f"Blurry{scene}_{shake}", blurred, sharp, None


SETS = {
    "levin": (levin, {}),
    "lai": (lai, {"border": 40, "shift": 38}),
    "kohler": (kohler, {"border": 70, "shift": 68, "gain": True}),
}


def convert(name: str, download: Path, output: Path) -> None:
    (cases, scoring), rows = SETS[name], [["name", "blurred", "sharp", "kernel"]]
    for label, blurred, sharp, kernel in cases(download):
        rows.append([label, f"blurred/{label}.png", f"sharp/{label}.png", ""])
        for path, image in zip(rows[-1][1:3], (blurred, sharp), strict=True):
            io.write(output / path, image, depth="uint16", overwrite=True)
        if kernel is not None:
            rows[-1][3] = f"kernels/{label}.npy"
            (output / "kernels").mkdir(exist_ok=True)
            np.save(output / rows[-1][3], kernel.numpy())
    (output / "scoring.json").write_text(json.dumps(scoring))
    (output / "pairs.csv").write_bytes(as_csv(rows))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("name", choices=SETS)
    parser.add_argument("download", type=Path, help="the unpacked folder")
    parser.add_argument("output", type=Path)
    convert(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
