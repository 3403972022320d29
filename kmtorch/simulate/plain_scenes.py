"""Scenes that show little of a blur, or that look like one. Each is (C, size, size) from 0 to 1."""

import math
import random
import string

from PIL import Image, ImageDraw, ImageFilter, ImageFont
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.simulate.subjects import FINE, clouds, generators, pixels_of


def _canvas(size: int, level: int) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    picture = Image.new("L", (FINE * size, FINE * size), level)
    return picture, ImageDraw.Draw(picture)


def _reduced(picture: Image.Image) -> Tensor:
    return ops.block_mean(pixels_of(picture)[None] / 255, FINE)


def _word(pick: random.Random, length: int) -> str:
    return "".join(pick.choices(string.ascii_letters + string.digits + " " * 8, k=length))


def sign(size: int, seed: int) -> Tensor:
    """Draw large letters on an even ground. A third of the signs have a soft drop shadow."""
    pick, _ = generators(size, seed)
    height = FINE * pick.uniform(14, min(44, max(15, size / 3)))
    ground, ink = pick.sample((pick.randint(10, 110), pick.randint(190, 250)), 2)
    picture, pen = _canvas(size, ground)
    font, bold = ImageFont.load_default(height), pick.choice((0, round(height / 30)))
    lines = [_word(pick, round(2 * FINE * size / height)) for _ in range(size // 14)]
    style = {"font": font, "spacing": height * pick.uniform(0.2, 0.8), "stroke_width": bold}
    if pick.random() < 1 / 3:
        pen.text((height / 8, height / 8), "\n".join(lines), 0, **style)  # type: ignore[arg-type]
        picture = picture.filter(ImageFilter.GaussianBlur(FINE * pick.uniform(1, 3)))
    ImageDraw.Draw(picture).text((0, 0), "\n".join(lines), ink, **style)  # type: ignore[arg-type]
    return _reduced(picture)


def straight_lines(size: int, seed: int) -> Tensor:
    """Draw a few roads or markings, in one or two directions, on faintly textured ground."""
    pick, rng = generators(size, seed)
    picture, pen = _canvas(size, pick.randint(60, 150))
    side, turn = FINE * size, pick.choice((0, pick.uniform(0, math.pi)))
    crossing = pick.choice((0, 0, 0.3, 0.5))
    for width in sorted(FINE * 40 ** pick.random() for _ in range(pick.randint(2, 8)))[::-1]:
        angle = turn + math.pi / 2 * (pick.random() < crossing) + pick.gauss(0, 0.02)
        x, y = pick.uniform(0.1, 0.9) * side, pick.uniform(0.1, 0.9) * side
        right, down = 2 * side * math.cos(angle), 2 * side * math.sin(angle)
        pen.line([x - right, y - down, x + right, y + down], pick.randint(30, 230), round(width))
    for _ in range(pick.choice((0, 0, 2, 5))):  # vehicles
        x, y, reach = pick.uniform(0, side), pick.uniform(0, side), FINE * pick.uniform(2, 7)
        pen.rectangle([x, y, x + reach, y + 2 * reach], pick.randint(10, 250))
    grain = pick.uniform(0.01, 0.1) * clouds(size, pick.uniform(0.8, 1.6), rng)
    return (ops.gaussian(_reduced(picture), pick.uniform(0.2, 0.7)) * grain.exp()).clamp(0, 1)


def graphic(size: int, seed: int) -> Tensor:
    """Draw a chart's or a logo's even shapes, outlines and labels."""
    pick, _ = generators(size, seed)
    picture, pen = _canvas(size, pick.choice((255, 255, pick.randint(0, 255))))
    side, font = FINE * size, ImageFont.load_default(FINE * pick.uniform(9, 18))
    for _ in range(pick.randint(6, 8 + size // 8)):
        x, y, level = pick.uniform(0, side), pick.uniform(0, side), pick.randint(0, 255)
        right, down = (side * pick.uniform(0.02, 0.2) for _ in range(2))
        shape, box = pick.randrange(5), [x - right, y - down, x + right, y + down]
        if shape == 0:
            pen.text((x, y), _word(pick, 8), level, font)
        elif shape == 1:
            pen.line(box if pick.random() < 0.5 else [*box[2:0:-1], *box[::3]], level, FINE)
        else:
            outline = pick.choice((None, 0))
            (pen.rectangle if shape == 2 else pen.ellipse)(box, level, outline, FINE)
    return _reduced(picture)


def terrain(size: int, seed: int) -> Tensor:
    """Draw a field without any edge, as an elevation model is. Some have ridges, or plains."""
    pick, rng = generators(size, seed)
    height = clouds(size, pick.uniform(1.7, 2.6), rng)
    height = height + pick.choice((0, 0.7)) * clouds(size, 2.2, rng).abs()
    height = functional.softplus(height, pick.choice((0.1, pick.uniform(0.5, 2))))
    return (0.1 + 0.8 * (height - height.min()) / (height.max() - height.min()))[None]


def beads(size: int, seed: int) -> Tensor:
    """Draw even discs on an even ground. They are what points would look like out of focus."""
    pick, _ = generators(size, seed)
    ground, light = pick.randint(0, 40), pick.randint(150, 240)
    ground, light = (light, ground) if pick.random() < 0.2 else (ground, light)
    picture, pen = _canvas(size, ground)
    radius = pick.uniform(2, min(9, size / 12))
    spread, dimming = pick.choice((0, pick.uniform(0, 0.5))), pick.choice((0, 0.5))
    for _ in range(max(4, round(pick.uniform(0.01, 0.06) * (size / radius) ** 2))):
        x, y = (pick.uniform(0, FINE * size) for _ in range(2))
        own = FINE * radius * (1 + spread * pick.uniform(-1, 1))
        level = light + (ground - light) * dimming * pick.random()
        pen.ellipse([x - own, y - own, x + own, y + own], round(level))
    return _reduced(picture)
