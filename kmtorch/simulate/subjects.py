"""Random scenes with the statistics of photographs, pages, the night sky and tissue."""

import math
import random
import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks
from kmtorch.config.limits import SCENE_SIZE
from kmtorch.ops import fourier

FINE = 2  # shapes are drawn this many times larger, and then averaged
TEXTURE = 256  # px, the side of a tile
TEXTURES = 6


def generators(size: int, seed: int) -> tuple[random.Random, torch.Generator]:
    checks.whole("size", size, 16, SCENE_SIZE)
    return random.Random(checks.whole("seed", seed, 0)), checks.generator(seed)


def clouds(side: int, slope: float, rng: torch.Generator, stretch: float = 1.0) -> Tensor:
    """Draw periodic noise (side, side) of unit variance, with the amplitude frequency^-slope."""
    white = torch.randn(side, side, generator=rng, device="cpu")
    down, across = fourier.frequencies((side, side), white)
    radius = (stretch * down).hypot(across) + 2 * math.pi / side
    field = fourier.inverse(fourier.forward(white) * radius**-slope, (side, side))
    return (field - field.mean()) / field.std()


def pixels_of(picture: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(picture))


def dead_leaves(size: int = 365, seed: int = 0) -> Tensor:
    """Draw textured, shaded shapes that hide each other.

    Their radii follow an inverse cube law, which gives the spectrum and the edges of a photograph.

    Args:
        size: The image's side, in pixels.
        seed: Each seed draws another scene.

    Returns:
        An image (3, size, size) from 0 to 1.

    Raises:
        ValueError: If the size is outside its range.

    Examples:
        >>> kmtorch.simulate.dead_leaves(64).shape
        torch.Size([3, 64, 64])
    """
    pick, rng = generators(size, seed)
    side, least = FINE * size, FINE * pick.uniform(1.5, 7)
    count, angular = round(0.6 * (side / least) ** 2) + 20, pick.random()
    labels = Image.new("I", (side, side))
    pen = ImageDraw.Draw(labels)
    for leaf in range(1, count):
        x, y = pick.uniform(0, side), pick.uniform(0, side)
        radius = min(least / math.sqrt(1 - pick.random()), side / 3)
        if pick.random() < angular:
            turn, width = pick.uniform(0, math.pi), pick.uniform(0.1, 0.9)
            turns = (turn - width, turn + width, turn + math.pi - width, turn + math.pi + width)
            pen.polygon([(x + radius * math.cos(t), y + radius * math.sin(t)) for t in turns], leaf)
        else:
            pen.ellipse([x - radius, y - radius, x + radius, y + radius], leaf)
    draws = torch.rand(8, count, generator=rng, device="cpu")[:, pixels_of(labels).long()]
    tiles = torch.stack(
        [
            clouds(TEXTURE, pick.uniform(0.6, 1.6), rng, pick.choice((1, 1, 4)))
            for _ in range(TEXTURES)
        ]
    )
    axis, place = torch.arange(side, device="cpu"), (draws[:3] * TEXTURE).long()
    grain = tiles[
        place[0] % TEXTURES, (axis[:, None] + place[1]) % TEXTURE, (axis + place[2]) % TEXTURE
    ]
    grain = grain * draws[3].square() * pick.uniform(0.1, 0.6)
    colour = 0.1 + 0.7 * draws[4] + pick.uniform(0.1, 0.5) * (draws[5:] - 0.5)
    shading = 0.2 * clouds(size, 2.0, rng)
    return (ops.block_mean(colour * (1 + grain), FINE) * shading.exp()).clamp(0, 1)


def text_page(size: int = 365, seed: int = 0) -> Tensor:
    """Draw lines of random words on unevenly lit paper.

    Args:
        size: The image's side, in pixels.
        seed: Each seed draws another scene.

    Returns:
        An image (1, size, size) from 0 to 1.

    Raises:
        ValueError: If the size is outside its range.

    Examples:
        >>> kmtorch.simulate.text_page(64).shape
        torch.Size([1, 64, 64])
    """
    pick, rng = generators(size, seed)
    side, height = round(1.5 * FINE * size), FINE * pick.uniform(9, min(30, max(10, size / 4)))
    page, font = Image.new("L", (side, side)), ImageFont.load_default(height)
    pen, letters = ImageDraw.Draw(page), 3 * string.ascii_lowercase + string.digits + "ABHKMRST"
    for top in np.arange(0, side, height * pick.uniform(1.1, 1.7)):
        words = ("".join(pick.choices(letters, k=pick.randint(2, 9))) for _ in range(side // 30))
        line = " ".join(words)[: round(2.2 * side / height)]
        pen.text((-pick.uniform(0, height), top), line, 255, font)
    page = page.rotate(pick.gauss(0, 6), Image.Resampling.BILINEAR)
    corner = (side - FINE * size) // 2
    far = corner + FINE * size
    ink = pixels_of(page.crop((corner, corner, far, far)).reduce(FINE)) / 255
    paper = pick.uniform(0.7, 0.92) * (1 + 0.03 * clouds(size, 2.0, rng))
    return (paper * (1 - pick.uniform(0.7, 0.97) * ink)).clamp(0, 1)[None]


def star_field(size: int = 365, seed: int = 0) -> Tensor:
    """Draw stars and small galaxies on a nebula.

    Args:
        size: The image's side, in pixels.
        seed: Each seed draws another scene.

    Returns:
        An image (1, size, size) from 0 to 1.

    Raises:
        ValueError: If the size is outside its range.

    Examples:
        >>> kmtorch.simulate.star_field(64).shape
        torch.Size([1, 64, 64])
    """
    pick, rng = generators(size, seed)
    count = max(6, round(size**2 * 10 ** pick.uniform(-3.4, -2.5)))
    y, x, chance = torch.rand(3, count, generator=rng, device="cpu")
    light = (0.03 / (chance + 0.03)) ** 0.8
    axis = torch.arange(size, device="cpu")
    rows, columns = ((-2 * (axis - size * p[:, None]).square()).exp() for p in (y, x))
    with ops.full_precision():
        scene = (rows * light[:, None]).T @ columns
    for _ in range(pick.randint(0, 1 + count // 25)):
        right, down = axis - pick.uniform(0, size), axis[:, None] - pick.uniform(0, size)
        along = (right + pick.uniform(-1, 1) * down).hypot(pick.uniform(1, 2) * down)
        scene += pick.uniform(0.01, 0.06) * (-along / pick.uniform(1.5, 6)).exp()
    nebula = 10 ** pick.uniform(-3.2, -1.6) * (0.8 * clouds(size, 1.7, rng)).exp()
    return (scene + nebula + 0.004).clamp(0, 1)[None]


def cells(size: int = 365, seed: int = 0) -> Tensor:
    """Draw fluorescent cells with nuclei, membranes and filaments.

    Args:
        size: The image's side, in pixels.
        seed: Each seed draws another scene.

    Returns:
        An image (1, size, size) from 0 to 1.

    Raises:
        ValueError: If the size is outside its range.

    Examples:
        >>> kmtorch.simulate.cells(64).shape
        torch.Size([1, 64, 64])
    """
    pick, rng = generators(size, seed)
    side, usual = FINE * size, FINE * pick.uniform(7, min(26, max(8, size / 5)))
    picture = Image.new("F", (side, side))
    pen = ImageDraw.Draw(picture)

    def outline(x: float, y: float, radius: float) -> list[tuple[float, float]]:
        waves = [(n, pick.uniform(0, 0.35 / n), pick.uniform(0, 7)) for n in (2, 3, 5)]
        turns = np.linspace(0, 2 * math.pi, 40)
        reach = radius * (1 + sum(a * np.cos(n * turns + phase) for n, a, phase in waves))
        return list(zip(x + reach * np.cos(turns), y + reach * np.sin(turns), strict=True))

    for _ in range(max(3, round(pick.uniform(0.04, 0.25) * (side / usual) ** 2))):
        x, y, radius = pick.uniform(0, side), pick.uniform(0, side), usual * pick.uniform(0.7, 1.3)
        light, rim = pick.uniform(0.35, 1), outline(x, y, radius)
        pen.polygon(rim, 0.2 * light)
        pen.line(rim, light * pick.uniform(0.2, 0.7), FINE)
        for end in pick.sample(rim, pick.randint(0, 6)):
            pen.line([(x, y), end], 0.5 * light, FINE)
        pen.polygon(outline(x, y, 0.45 * radius), 0.65 * light)
    grain = (0.2 * clouds(size, 1.0, rng)).exp()
    return (ops.block_mean(pixels_of(picture), FINE) * grain + pick.uniform(0, 0.04)).clamp(0, 1)[
        None
    ]
