"""Measure the error of `kmtorch.calibrate`, and how often its intervals hold the truth.

    python -m experiments.calibration --scenes photos/

Each drawn instrument has one blur and one level of noise. Half of them have a Gaussian blur of σ = 0.9
to 3, and the others defocus, turbulence or a short shake. It takes about six seconds for each.
"""

import math
import random

import numpy as np
import torch
from scipy import signal

import kmtorch
from experiments import fitting_part
from kmtorch import simulate
from kmtorch.study.benchmark import conditions
from kmtorch.study.benchmark.scenes import Photograph, photographs, scene

KINDS = "gaussian", "defocus", "gaussian", "turbulence", "gaussian", "shake"
COUNTS = 12, 12, 12, 1, 12, 12, 4  # of the scenes
SIDE, MARGIN, FINER = 128, 15, 12


def blur_of(kind: str, pick: random.Random) -> torch.Tensor:
    if kind != "gaussian":
        return conditions.kernel_of(kind, pick.uniform(8, 14), pick)
    sigma = math.exp(pick.uniform(math.log(0.9), math.log(3)))
    narrow = pick.choice((sigma, pick.uniform(max(0.9, 0.6 * sigma), sigma)))
    y, x = np.mgrid[15:-16:-1, -15:16]
    turned = (x + 1j * y) * np.exp(-1j * pick.uniform(0, math.pi))
    return torch.tensor(np.exp(-((turned.real / sigma) ** 2 + (turned.imag / narrow) ** 2) / 2))


def truth(kernel: np.ndarray) -> dict[str, float]:
    """Return the figures of a kernel's pixels, which are interpolated by their Fourier series."""
    fine = signal.resample(
        signal.resample(kernel, FINER * len(kernel)), FINER * len(kernel), axis=1
    )
    rows, columns = np.nonzero(fine > fine.max() / 2)
    short, long = np.linalg.eigvalsh(np.cov(rows, columns))
    found = {"fwhm": 2 * math.sqrt(len(rows) / math.pi) / FINER}
    found["ellipticity"] = 1 - math.sqrt(short / long)
    for axis, letter in enumerate("xy"):
        line = fine.sum(axis)
        found[f"fwhm_{letter}"] = np.ptp(np.flatnonzero(line > line.max() / 2)) / FINER
        for frequency in (0.125, 0.25, 0.5):
            wave = np.exp(2j * math.pi * frequency * np.arange(len(kernel)))
            found[f"mtf_{letter} {frequency}"] = abs(kernel.sum(axis) @ wave)
    return found


def figures(found: kmtorch.Calibration) -> dict[str, tuple[float, ...]]:
    each = {name: getattr(found, name) for name in ("fwhm", "fwhm_x", "fwhm_y", "ellipticity")}
    for axis, letter in enumerate("xy"):
        for place in (8, 16, 32):
            name = f"mtf_{letter} {float(found.frequencies[place])}"
            each[name] = tuple(float(part[axis, place]) for part in found.mtf)
    return each


def instrument(
    name: str, number: int, own: list[Photograph] | None
) -> tuple[str, torch.Tensor, torch.Tensor]:
    """Return its kind of blur, that kernel, and its images. Four in five show photographs."""
    pick, kind = random.Random(f"{name} {number}"), KINDS[number % len(KINDS)]
    kernel, own = blur_of(kind, pick).float(), own if number % 5 else None
    drawn = (scene(own, SIDE + 2 * MARGIN, pick) for _ in range(100))
    scenes = (image.mean(0, keepdim=True) for label, image in drawn if label != "stars")
    sharp = torch.stack([next(scenes) for _ in range(COUNTS[number % len(COUNTS)])])
    blurred = kmtorch.blur(sharp, kernel / kernel.sum())[..., MARGIN:-MARGIN, MARGIN:-MARGIN]
    noise = math.exp(pick.uniform(math.log(0.003), math.log(0.015)))
    images = simulate.add_noise(blurred, photons=None, read_noise=noise, seed=number)
    return kind, kernel / kernel.sum(), images


def main() -> None:
    parser = fitting_part.parser(__doc__, 105)
    parser.add_argument("--part", choices=("judge", "fit"), default="judge")
    arguments, rows = parser.parse_args(), []
    own = arguments.scenes and photographs(arguments.scenes, arguments.part)
    for number in range(arguments.cases):
        kind, kernel, images = instrument(f"{arguments.part} {arguments.seed}", number, own)
        try:
            found = kmtorch.calibrate(images, device=arguments.device)
        except ValueError as error:
            print(f"{number}, {kind}, {len(images)} scenes: {error}")
            continue
        true = truth(kernel.double().numpy())
        rows += [
            (kind, len(images), name, true[name], *own) for name, own in figures(found).items()
        ]
    report(rows)


def report(rows: list[tuple[object, ...]]) -> None:
    import pandas

    names = ["blur", "scenes", "figure", "true", "value", "low", "high"]
    table = pandas.DataFrame(rows, columns=names)
    table["figure"] = table.figure.str.replace("mtf_[xy]", "mtf", regex=True)
    unit = table.true.where(table.figure.str.startswith("fwhm"), 1)
    table["error"], table["margin"] = (
        (table.value - table.true) / unit,
        (table.high - table.low) / 2 / unit,
    )
    table["held"] = (table.low - 1e-3 <= table.true) & (table.true <= table.high + 1e-3)
    print("A width's error and margin are shares of it.")
    for keys in (["figure"], ["blur", "scenes", "figure"]):
        own = table if len(keys) == 1 else table[table.figure.isin(["fwhm", "mtf 0.25", "mtf 0.5"])]
        summary = own.groupby(keys).agg(
            count=("held", "size"),
            held=("held", "mean"),
            bias=("error", "mean"),
            error=("error", lambda errors: errors.abs().mean()),
            largest=("error", lambda errors: errors.abs().max()),
            margin=("margin", "median"),
        )
        print(summary.round(3).to_string())


if __name__ == "__main__":
    main()
