"""Blurs that change across the image, by tracing rays. Positions are complex: right + i·down."""

import math

import torch
from torch import Tensor

from kmtorch.config.checks import choice, generator, number, whole
from kmtorch.config.limits import BLUR_STRENGTH
from kmtorch.kernels.field import Field, centres
from kmtorch.simulate.camera import splat, tremor

CELLS = 16  # along the longer side
RAYS = 1500
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def _roll(places: Tensor, rng: torch.Generator) -> Tensor:
    down, right, turn = tremor(1, 3, rng)[0]
    shift = torch.complex(right, down)
    return shift / shift.abs().max() + 1j * places * (turn / turn.abs().max())


def _pupil() -> Tensor:
    index = torch.arange(RAYS, device="cpu")
    return torch.polar(((index + 0.5) / RAYS).sqrt(), index * GOLDEN_ANGLE)


def _lens(places: Tensor, rng: torch.Generator) -> Tensor:
    """Return where the pupil's rays land, under Seidel's defocus, curvature, coma and astigmatism."""
    ray = _pupil()
    curvature, coma, astigmatism = 0.2 + 0.3 * torch.rand(3, generator=rng, device="cpu")
    spot = (
        ray * (0.4 + curvature * places.abs().square())
        + astigmatism / 2 * ray.conj() * places.square()
    )
    return spot + coma * (2 * ray.abs().square() * places + ray.square() * places.conj())


def _tilt(places: Tensor, rng: torch.Generator) -> Tensor:
    along = (places * torch.exp(2j * math.pi * torch.rand(1, generator=rng, device="cpu"))).real
    return _pupil() * (1.15 + along / along.abs().max().clamp_min(1e-6))


_TRACES = {"roll": _roll, "lens": _lens, "tilt": _tilt}


def varying_field(
    kind: str, shape: tuple[int, int], extent: float = 15.0, *, seed: int = 0
) -> Field:
    """Draw a blur that varies across the image.

    Args:
        kind: "roll" for shake with camera roll, "lens" for a lens that is worse in its corners, or
            "tilt" for a tilted plane of focus.
        shape: The image's (H, W).
        extent: The width of the widest kernel, in pixels.
        seed: It chooses the blur.

    Returns:
        A field, which `blur` and `deconvolve` take as their kernel.

    Raises:
        ValueError: For an unknown kind, or a value outside its range.

    Examples:
        >>> kmtorch.simulate.varying_field("tilt", (64, 96), 7).shape
        (64, 96)
    """
    trace = _TRACES[choice("kind", kind, _TRACES)]
    sides = [whole("shape", side, 1) for side in shape]
    down, across = (
        (centres(side, max(2, round(CELLS * side / max(sides)))) - (side - 1) / 2).float()
        for side in sides
    )
    places = (across + 1j * down[:, None]) / (math.hypot(*sides) / 2)
    points = trace(places.reshape(-1, 1), generator(seed))
    points = torch.stack([points.imag, points.real], 1)
    points = points - points.mean(2, keepdim=True)  # so that the geometry stays as it is
    points = points * (
        number("extent", extent, 0, BLUR_STRENGTH) / (points.amax(2) - points.amin(2)).max()
    )
    radius = math.ceil(points.abs().max()) + 1
    kernels = splat(points, torch.arange(-radius, radius + 1, device="cpu"))
    return Field.from_kernels(kernels.unflatten(0, places.shape), shape)
