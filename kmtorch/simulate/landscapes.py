"""Scenes that fill their frame, for the demo. Each is (C, size, size) in [0, 1]."""

import math
import random

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks
from kmtorch.simulate.scenes import SUPERSAMPLING

WALLS = (196, 120, 92), (226, 200, 150), (132, 160, 168), (214, 170, 160), (160, 170, 120)
SHOPS = "BAKERY", "HOTEL", "BOOKS", "CAFE", "OPTICS"


def street(size: int = 365, seed: int = 0) -> Tensor:
    """Draw a row of houses with shop signs, and trees."""
    rng, side = random.Random(seed), size * SUPERSAMPLING
    picture = Image.new("RGB", (side, side), (150, 188, 226))
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(0.045 * side)

    def box(x: float, y: float, w: float, h: float, colour: tuple[int, ...]) -> None:
        pen.rectangle([x * side, y * side, (x + w) * side, (y + h) * side], colour)

    def blobs(x: float, y: float, reach: float, radius: float, colour: tuple[int, ...]) -> None:
        for _ in range(60):
            u, v = (side * rng.gauss(c, reach * s) for c, s in ((x, 1), (y, 0.7)))
            r, light = side * radius * rng.uniform(0.4, 1), rng.uniform(0.88, 1.08)
            pen.ellipse([u - r, v - r, u + r, v + r], tuple(round(c * light) for c in colour))

    blobs(0.75, 0.08, 0.05, 0.03, (226, 228, 232))
    box(0, 0.86, 1, 0.14, (104, 102, 106))
    left = -0.04
    for wall, shop in zip(WALLS, SHOPS, strict=True):
        width, top = rng.uniform(0.22, 0.28), rng.uniform(0.18, 0.38)
        box(left, top, width, 0.86 - top, wall)
        roof = (left, top), (left + width / 2, top - rng.uniform(0.07, 0.14)), (left + width, top)
        pen.polygon([(x * side, y * side) for x, y in roof], tuple(c // 2 for c in wall))
        for y in np.arange(top + 0.03, 0.58, 0.095):
            for x in left + width * np.array([0.12, 0.42, 0.72]):
                box(x - 0.005, y - 0.005, 0.05, 0.07, (228, 226, 218))
                box(x, y, 0.04, 0.06, tuple(rng.randrange(30, 60) + c for c in (0, 15, 35)))
                box(x + 0.018, y, 0.004, 0.06, (228, 226, 218))
        box(left + 0.015, 0.67, width - 0.03, 0.06, (44, 52, 58))
        pen.text(((left + width / 2) * side, 0.7 * side), shop, (236, 222, 160), font, "mm")
        box(left + 0.03, 0.75, 0.05, 0.11, (84, 56, 44))
        box(left + 0.1, 0.75, width - 0.13, 0.07, (70, 92, 108))
        left += width
    for x in (0.06, 0.55, 0.9):
        blobs(x, 0.9, 0.03, 0.016, (72, 128, 60))
    pixels = np.array(picture.reduce(SUPERSAMPLING), dtype=np.float32) / 255
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous()


def craters(size: int = 365, seed: int = 0) -> Tensor:
    """Draw cratered ground under a low sun."""
    draws = torch.rand(size * size // 200, 3, generator=checks.generator(seed), device="cpu")
    axis = torch.arange(size + 1, device="cpu")  # one more, since the last slopes wrap around
    height = torch.zeros(size + 1, size + 1, device="cpu")
    for x, y, chance in sorted(draws.tolist(), key=lambda draw: draw[2]):
        radius = min(2 / math.sqrt(chance + 1e-4), size / 7)
        r = (axis - x * size).hypot(axis[:, None] - y * size) / radius
        height += 0.3 * radius * torch.where(r < 1, r * r - 0.75, 0.25 / r.clamp_min(1) ** 4)
    across, down = ops.gradient(height)[:, :-1, :-1]
    return 0.45 + 0.4 * (1.5 * across + 0.7 * down).tanh()[None]
