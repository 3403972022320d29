"""Every method and layer on a device, held against the CPU."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import metrics, nn, ops, simulate
from kmtorch.api import blur, deblur, deconvolve
from kmtorch.bursts import deblur_frames
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.ops import graphs

SIDE, KERNEL = 99, 11  # an odd side takes the paths for uneven factors
# A blind result may take another candidate, so it is judged by its score. Both in dB.
SCORE_GAP, LINEAR_AGREEMENT = 1.0, 60.0
GRADIENT_COSINE = 0.7
GRADIENT_RATIO = 2.0  # between the two norms


class Output(NamedTuple):
    image: Tensor
    gradients: tuple[Tensor, ...] = ()  # of the input, and of all parameters as one vector


class Check(NamedTuple):
    name: str
    run: Callable[[Tensor], Output]
    linear: bool = False
    reference: Callable[[Tensor], Output] | None = None  # what the CPU runs, if not the same


class Comparison(NamedTuple):
    scores: list[float]  # on the CPU and on the device, in dB
    agreement: float
    cosines: list[float]
    passed: bool


class _Captured(torch.nn.Module):
    """A layer whose forward and backward passes are replayed from CUDA graphs."""

    def __init__(self, layer: torch.nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, images: Tensor) -> Tensor:
        sample = torch.rand_like(images).requires_grad_()
        # The outer context puts the stream back, which a failed capture does not do.
        with torch.cuda.device(images.device), torch.cuda.stream(torch.cuda.current_stream()):
            graphed: Any = torch.cuda.make_graphed_callables(self.layer, (sample,))
            return graphed(images)


@contextmanager
def _as_in_training() -> Iterator[None]:
    """Turn on TF32 and deterministic algorithms, as training scripts do."""
    precision = torch.get_float32_matmul_precision()
    strict = torch.are_deterministic_algorithms_enabled()
    torch.set_float32_matmul_precision("high")
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(precision)
        torch.use_deterministic_algorithms(strict)


def _method(name: str, blurred: Tensor, **settings: Any) -> Output:
    options: dict[str, Any] = {"kernel_size": KERNEL} | settings
    return Output(deblur(blurred, name, **options).image)


def _burst(blurred: Tensor) -> Output:
    frames = torch.cat([blurred, blurred[:1].flip(2, 3)])  # one has to be turned
    return Output(deblur_frames(frames, kernel_size=KERNEL).image.expand_as(blurred))


def _wide(blurred: Tensor) -> Output:
    return _method("fast", blurred if blurred.is_mps else blurred.double(), kernel_size=45)


def _stars(blurred: Tensor) -> Output:
    points = simulate.star_field(SIDE).to(blurred).expand_as(blurred) ** 2
    field = simulate.add_noise(ops.gaussian(points, 1.6), photons=1e6, read_noise=1e-5)
    return _method("mixture", field, prior="stars")


def _colours(blurred: Tensor) -> Output:
    shifted = torch.cat([blurred.roll(shift, -1) for shift in (-1, 0, 1)], 1)
    return Output(_method("fast", shifted, per_channel=True).image.mean(1, keepdim=True))


def _compiled(blurred: Tensor) -> Output:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "compile is ignored")
        return _method("fast", blurred, compile=True)


def _replayed(blurred: Tensor) -> Output:
    """Capture on other images, so that a graph which kept their values would show."""
    for images in (blurred.flip(2), blurred.flip(3), blurred):
        output = _method("mixture", images, capture=True)
    if "_solution" not in graphs.held(blurred.device):
        raise RuntimeError("the estimate was not captured")
    return output


def _strictly(check: Check) -> Check:
    name = f"{check.name}, TF32, deterministic"
    return check._replace(name=name, run=_as_in_training()(check.run))


class Checks:
    """The checks, and the two small images that they run on."""

    def __init__(self) -> None:
        self.sharp = simulate.spacecraft(SIDE).mean(0).expand(2, 1, -1, -1)
        self.kernels = simulate.shake_kernels(2, 5, size=KERNEL)
        self.blurred = simulate.add_noise(blur(self.sharp, self.kernels))
        self.fast = nn.BlindDeblur(KERNEL, method="fast", learnable=True, keep_sharp=False)

    def plain(self) -> Iterator[Check]:
        methods = [Check(name, partial(_method, name)) for name in METHOD_NAMES]
        exact = nn.BlindDeblur(KERNEL, learnable=True, rounds=2, components=8, keep_sharp=False)
        blind = Check("BlindDeblur", self._layer(exact))
        yield from methods
        yield Check("fast, float64, size 45", _wide)
        yield Check("deblur_frames", _burst)
        yield Check("deconvolve", lambda blurred: Output(deconvolve(blurred, self.kernels)))
        yield Check("varying", partial(_method, "mixture", kernel_size=9, varying=True))
        yield from (Check("per_channel", _colours), Check("stars", _stars))
        yield Check("MixtureBlur", self._layer(nn.MixtureBlur(KERNEL, seed=0)), linear=True)
        yield Check("Deconvolve", self._layer(nn.Deconvolve(), self.kernels), linear=True)
        yield from (blind, Check("BlindDeblur, fast", self._layer(self.fast)))
        yield from (_strictly(methods[0]), _strictly(blind))

    def compiled(self) -> Check:
        return Check("fast, compile=True", _compiled, reference=partial(_method, "fast"))

    def replayed(self) -> Check:
        return Check("mixture, capture=True", _replayed, reference=partial(_method, "mixture"))

    def captured(self) -> Check:
        graphed, eager = self._layer(_Captured(self.fast)), self._layer(self.fast)
        return Check("BlindDeblur, fast, as a CUDA graph", graphed, reference=eager)

    def _layer(self, module: torch.nn.Module, *more: Tensor) -> Callable[[Tensor], Output]:
        def run(blurred: Tensor) -> Output:
            given, own = blurred.clone().requires_grad_(), copy.deepcopy(module).to(blurred.device)
            image = own(given, *(part.to(given.device) for part in more))
            loss = (image - self.sharp.to(given.device)).square().sum()
            first, *rest = torch.autograd.grad(loss, [given, *own.parameters()])
            return Output(image.detach(), (first, torch.cat([part.flatten() for part in rest])))

        return run

    def compare(self, check: Check, device: torch.device) -> Comparison:
        here = (check.reference or check.run)(self.blurred)
        there = check.run(self.blurred.to(device))
        images = [output.image.cpu().float() for output in (here, there)]
        scores = [float(metrics.psnr(image, self.sharp, aligned=True).mean()) for image in images]
        agreement, cosines = float(metrics.psnr(*images).min()), []
        gap = abs(scores[0] - scores[1])
        passed = agreement > LINEAR_AGREEMENT if check.linear else gap < SCORE_GAP
        for wanted, found in zip(here.gradients, there.gradients, strict=True):
            wanted, found = wanted.flatten(), found.cpu().flatten()
            cosines.append(float(torch.cosine_similarity(wanted, found, 0)))
            ratio = float(found.norm() / wanted.norm())
            passed &= cosines[-1] > GRADIENT_COSINE and 1 / GRADIENT_RATIO < ratio < GRADIENT_RATIO
        return Comparison(scores, agreement, cosines, passed)
