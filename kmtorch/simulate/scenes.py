"""Sharp scenes that the package draws itself."""

import math
import random

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from kmtorch.config.checks import whole
from kmtorch.config.limits import SCENE_SIZE

SUPERSAMPLING = 3
Colour = tuple[float, float, float]
WHITE, GOLD, BLUE, GREY = (236, 236, 230), (226, 184, 96), (70, 96, 170), (150, 152, 158)


def spacecraft(size: int = 365, seed: int = 0) -> Tensor:
    """Draw a sunlit spacecraft on a black sky.

    Args:
        size: The image's side, in pixels.
        seed: Each seed draws another scene.

    Returns:
        An image (3, size, size) from 0 to 1.

    Raises:
        ValueError: If the size is outside its range.

    Examples:
        >>> kmtorch.simulate.spacecraft(64).shape
        torch.Size([3, 64, 64])
    """
    whole("size", size, 16, SCENE_SIZE)
    rng = random.Random(seed)
    side = size * SUPERSAMPLING
    picture = Image.new("RGB", (side, side))
    pen = ImageDraw.Draw(picture)
    angle = rng.uniform(0.3, 1.2) + rng.randrange(4) * math.pi / 2
    cos, sin, shear = math.cos(angle), math.sin(angle), rng.uniform(-0.25, 0.25)

    def fill(points: list[tuple[float, float]], colour: Colour, light: float) -> None:
        sheared = [(x + shear * y, y) for x, y in points]
        turned = [(0.5 + cos * x - sin * y, 0.5 + sin * x + cos * y) for x, y in sheared]
        shade = tuple(round(c * light) for c in colour)
        pen.polygon([(x * side, y * side) for x, y in turned], fill=shade)

    def box(x: float, y: float, w: float, h: float, colour: Colour, light: float = 1) -> None:
        fill([(x - w, y - h), (x + w, y - h), (x + w, y + h), (x - w, y + h)], colour, light)

    def disc(x: float, y: float, r: float, colour: Colour, light: float = 1) -> None:
        turns = (i * math.pi / 24 for i in range(48))
        fill([(x + r * math.cos(t), y + 0.8 * r * math.sin(t)) for t in turns], colour, light)

    width = rng.uniform(0.055, 0.085)
    box(0, 0, 0.36, 0.004, GREY)
    for wing in (-1, 1):
        for panel in range(3):
            x = wing * (0.15 + 0.085 * panel)
            box(x, 0, 0.039, width + 0.004, GREY)
            for column in (-1, 1):
                for row in range(-2, 3):
                    cell = (x + column * 0.018, row * 0.4 * width, 0.016, 0.18 * width)
                    box(*cell, BLUE, rng.uniform(0.6, 1.3))

    top = -0.2
    for colour in (GREY, WHITE, GOLD, WHITE):
        radius, length = rng.uniform(0.045, 0.085), rng.uniform(0.08, 0.125)
        for strip in range(24):
            across = (strip + 0.5) / 12 - 1
            light = 0.45 + 0.55 * math.cos(1.1 * (across - 0.3))
            box(across * radius, top + length / 2, radius / 23, length / 2, colour, light)
        for _ in range(9):
            x, y = rng.uniform(-0.8, 0.8) * radius, top + rng.uniform(0.1, 0.9) * length
            w, h = rng.uniform(0.002, 0.014), rng.uniform(0.002, 0.014)
            box(x, y, w, h, rng.choice((WHITE, GREY)), rng.uniform(0.2, 1))
        box(0, top, radius, 0.002, GREY, 0.4)
        top += length

    box(0, -0.24, 0.004, 0.05, WHITE)
    for ring, light in ((0.065, 1.0), (0.057, 0.6), (0.038, 0.8), (0.009, 0.2)):
        disc(0, -0.3, ring, WHITE, light)
    for lean in (-1, 1):
        x, y = lean * rng.uniform(0.08, 0.18), top + rng.uniform(0.06, 0.12)
        fill([(-0.003, top), (0.003, top), (x + 0.003, y), (x - 0.003, y)], WHITE, 0.8)
        disc(x, y, 0.01, GOLD)

    pixels = np.array(picture.reduce(SUPERSAMPLING), dtype=np.float32) / 255
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous()
