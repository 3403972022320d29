"""`kmtorch doctor`: every method and layer on a device, beside the CPU."""

import os
import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import __version__, metrics, nn, ops, runtime, simulate
from kmtorch.api import blur, deblur, deconvolve
from kmtorch.bursts import deblur_frames
from kmtorch.cli import console
from kmtorch.cli.arguments import usage
from kmtorch.io.picture import cause
from kmtorch.settings import METHOD_NAMES
from kmtorch.study.statistics import Table

SIDE, KERNEL = 99, 11  # an odd side takes the paths for uneven factors
PACKAGES = ("torch", "torchvision", "numpy", "pillow", "tifffile", "imagecodecs", "astropy", "av")
# A blind result's last bits grow into visible ones, so it is judged by its score. All in dB.
SCORE_GAP, LINEAR_AGREEMENT = 1.0, 60.0
GRADIENT_COSINE = 0.7


class Check(NamedTuple):
    name: str
    run: Callable[[Tensor], tuple[Tensor, Tensor | None]]  # an image, and a gradient if it has one
    linear: bool = False
    devices: tuple[str, ...] = ("cpu", "cuda", "mps")


class _Captured(torch.nn.Module):
    """On CUDA, a layer's forward and backward passes replayed from graphs."""

    def __init__(self, layer: torch.nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, images: Tensor) -> Tensor:
        if not images.is_cuda:
            return self.layer(images)
        sample = torch.rand_like(images).requires_grad_()
        with torch.cuda.device(images.device):
            graphed: Any = torch.cuda.make_graphed_callables(lambda x: self.layer(x), (sample,))
            return graphed(images)


class Run(NamedTuple):
    image: Tensor
    gradient: Tensor | None
    seconds: float


@contextmanager
def _as_in_training() -> Iterator[None]:
    """TF32 and deterministic algorithms, as training scripts set them."""
    precision, strict = (
        torch.get_float32_matmul_precision(),
        torch.are_deterministic_algorithms_enabled(),
    )
    torch.set_float32_matmul_precision("high")
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(precision)
        torch.use_deterministic_algorithms(strict)


def _checks(sharp: Tensor, kernels: Tensor) -> Iterator[Check]:
    def method(name: str, blurred: Tensor, **settings: object) -> tuple[Tensor, None]:
        return deblur(blurred, name, **{"kernel_size": KERNEL} | settings).image, None  # type: ignore[arg-type]

    def layer(module: torch.nn.Module, *more: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        def run(blurred: Tensor) -> tuple[Tensor, Tensor]:
            given = blurred.clone().requires_grad_()
            image = module.to(given.device)(given, *(part.to(given.device) for part in more))
            loss = (image - sharp.to(given.device)).square().sum()
            return image.detach(), torch.autograd.grad(loss, given)[0]

        return run

    def strictly(check: Check) -> Check:
        return check._replace(
            name=f"{check.name}, TF32, deterministic", run=_as_in_training()(check.run)
        )

    def burst(blurred: Tensor) -> tuple[Tensor, None]:
        frames = torch.cat([blurred, blurred[:1].flip(2, 3)])  # one has to be turned
        return deblur_frames(frames, kernel_size=KERNEL).image.expand_as(blurred), None

    def wide(blurred: Tensor) -> tuple[Tensor, None]:
        return method(
            "fast", blurred if blurred.device.type == "mps" else blurred.double(), kernel_size=45
        )

    def stars(blurred: Tensor) -> tuple[Tensor, None]:
        points = simulate.star_field(SIDE).to(blurred).expand_as(blurred) ** 2
        field = simulate.add_noise(
            blur(points, ops.gaussian(kernels, 1.0)), photons=1e6, read_noise=1e-5
        )
        return method("mixture", field, prior="stars")

    def colours(blurred: Tensor) -> tuple[Tensor, None]:
        shifted = torch.cat([blurred.roll(shift, -1) for shift in (-1, 0, 1)], 1)
        return method("fast", shifted, per_channel=True)[0].mean(1, keepdim=True), None

    fast = nn.BlindDeblur(KERNEL, method="fast", keep_sharp=False)
    methods = [Check(name, partial(method, name)) for name in METHOD_NAMES]
    blind = Check(
        "BlindDeblur", layer(nn.BlindDeblur(KERNEL, rounds=2, components=8, keep_sharp=False))
    )
    yield from methods
    yield Check("fast, float64, size 45", wide)
    yield Check("deblur_frames", burst)
    yield Check("deconvolve", lambda blurred: (deconvolve(blurred, kernels), None))
    yield Check("MixtureBlur", layer(nn.MixtureBlur(KERNEL, seed=0)), linear=True)
    yield Check("Deconvolve", layer(nn.Deconvolve(), kernels), linear=True)
    yield from (Check("per_channel", colours), Check("stars", stars), blind)
    yield Check("BlindDeblur, fast", layer(fast))
    yield Check("BlindDeblur, fast, as a CUDA graph", layer(_Captured(fast)), devices=("cuda",))
    yield from (strictly(methods[0]), strictly(blind))


def _timed(check: Check, blurred: Tensor, device: torch.device) -> Run:
    given, start = blurred.to(device), time.perf_counter()
    image, gradient = check.run(given)
    runtime.wait(device)
    seconds = time.perf_counter() - start
    return Run(image.cpu().float(), None if gradient is None else gradient.cpu(), seconds)


def _row(check: Check, blurred: Tensor, sharp: Tensor, device: torch.device) -> list[str]:
    try:
        here, there = (_timed(check, blurred, place) for place in (torch.device("cpu"), device))
    except Exception as error:
        return [check.name, *[""] * 6, f"FAILED: {type(error).__name__}: {cause(error)}"]
    scores = [float(metrics.psnr(run.image, sharp, aligned=True).mean()) for run in (here, there)]
    agreement, cosine = float(metrics.psnr(here.image, there.image).min()), None
    if here.gradient is not None and there.gradient is not None:
        cosine = float(
            torch.cosine_similarity(here.gradient.flatten(), there.gradient.flatten(), 0)
        )
    alike = agreement > LINEAR_AGREEMENT if check.linear else abs(scores[0] - scores[1]) < SCORE_GAP
    good = alike and (cosine is None or cosine > GRADIENT_COSINE)
    figures = [*(f"{score:.2f}" for score in scores), f"{agreement:.0f}"]
    figures += [
        "" if cosine is None else f"{cosine:.3f}",
        f"{here.seconds:.2f}",
        f"{there.seconds:.2f}",
    ]
    return [check.name, *figures, "ok" if good else "FAILED: it differs from the CPU"]


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _machine(device: torch.device) -> Iterator[str]:
    yield f"kmtorch {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(map(_version, PACKAGES))
    vectors = torch.backends.cpu.get_cpu_capability()
    yield f"CPU: {platform.machine()}, {vectors}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        yield (
            f"Device: {card.name}, {card.total_memory / 2**30:.0f} GiB, "
            f"capability {card.major}.{card.minor}, CUDA {torch.version.cuda}"
        )
    else:
        yield f"Device: {device}" + ", so this only shows that everything runs" * (
            device.type == "cpu"
        )


def run(arguments: Namespace) -> int:
    with usage():
        device = runtime.pick_device(arguments.device)
    if device.type == "cuda":  # deterministic products need it, before the first one
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    print(*_machine(device), "", sep="\n", flush=True)
    sharp = simulate.spacecraft(SIDE).mean(0).expand(2, 1, -1, -1)
    kernels = simulate.shake_kernels(2, 5, size=KERNEL)
    blurred = simulate.add_noise(blur(sharp, kernels))
    checks = [check for check in _checks(sharp, kernels) if device.type in check.devices]
    _row(checks[1], blurred, sharp, device)  # loads the device's libraries, which is not timed
    rows = []
    with console.progress("checking", len(checks)) as advance:
        for check in checks:
            rows.append(_row(check, blurred, sharp, device))
            advance(1)
    header = [
        "",
        "dB, CPU",
        "dB, device",
        "agreement (dB)",
        "gradient cosine",
        "s, CPU",
        "s, device",
        "",
    ]
    console.show(Table("", header, rows))
    failed = sum(row[-1] != "ok" for row in rows)
    print(
        f"\n{len(rows) - failed} of {len(rows)} checks passed. Times are for two {SIDE}×{SIDE} images."
    )
    return int(failed > 0)
