"""Lettering that was laid over a blurred image, against sharp things that belong to the scene."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont

import kmtorch
from kmtorch import simulate
from kmtorch.observe.lettering import Lettering
from kmtorch.observe.preparation import Preparation
from tests.helpers import gain

SIDE, COUNT = 128, 8
BELL = kmtorch.render(torch.tensor([[1.6]]), 15, "simple")
SHAKES = simulate.shake_kernels(COUNT, 13, seed=4)
SCENES = {
    "leaves": lambda seed: 0.1 + 0.5 * simulate.dead_leaves(SIDE, seed).mean(0, True),
    "dim cells": lambda seed: 0.3 * simulate.cells(SIDE, seed),
    "stars": lambda seed: simulate.star_field(SIDE, seed).mean(0, True),
}


def letters(text, place, size):
    cover = Image.new("L", (SIDE, SIDE))
    ImageDraw.Draw(cover).text(place, text, 255, ImageFont.load_default(size))
    return torch.tensor(np.array(cover))[None] / 255


def seen(scenes, kernels):
    return simulate.add_noise(kmtorch.blur(scenes, kernels), photons=None, read_noise=0.003)


def drawn(name):
    return torch.stack([SCENES[name](seed) for seed in range(COUNT)])


@pytest.mark.parametrize("turns", [0, 1])
@pytest.mark.parametrize("text", ["2031-07-19 23:41", "500 nm"])
@pytest.mark.parametrize("name", SCENES)
def test_lettering_is_found_on_small_and_on_dark_images(name, text, turns):
    ink = letters(text, (6, 104), 14).rot90(turns, (1, 2))
    found = Lettering()(seen(drawn(name), SHAKES).lerp(torch.tensor(1.0), ink))
    assert found[:, ink > 0.1].all()
    assert found.float().mean((1, 2, 3)).max() < 0.25


@pytest.mark.parametrize("name", SCENES)
def test_an_image_is_judged_alike_beside_one_with_lettering(name):
    images = seen(drawn(name), SHAKES)
    images[0] = images[0].lerp(torch.tensor(1.0), letters("CAM 2 12:05", (6, 6), 14))
    found = Lettering()(images)
    assert found[:1].equal(Lettering()(images[:1]))
    assert not found[1:].any()


@pytest.mark.parametrize("size", [12, 18, 28])
@pytest.mark.parametrize("kernels", [BELL, SHAKES])
def test_a_blurred_line_of_print_is_the_scene(size, kernels):
    label = 0.85 - 0.8 * letters("KX 4417 B", (4, 50), size)
    assert Lettering()(seen(label.expand(COUNT, 1, -1, -1), kernels)) is None


@pytest.mark.parametrize("radius", [24, 32, 44])
def test_the_noise_of_a_planet_on_an_empty_sky_is_no_lettering(radius):
    axis = torch.arange(256) - 128.0
    planet = 0.8 * (axis.hypot(axis[:, None]) < radius).float().expand(COUNT, 1, -1, -1)
    image = simulate.add_noise(kmtorch.blur(planet, BELL), photons=100, read_noise=0.002)
    assert Lettering()(image) is None


def test_a_timestamp_does_not_ruin_a_dark_scene():
    ink, white = letters("2031-07-19 23:41", (6, 6), 14), torch.tensor(1.0)
    sharp = drawn("dim cells")[:4]
    blurred = seen(sharp, BELL).lerp(white, ink)
    restored = kmtorch.deblur(blurred).image
    assert restored[:, ink > 0.1].equal(blurred[:, ink > 0.1])
    assert min(map(gain, restored, blurred, sharp.lerp(white, ink))) > 0.5


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("length", [9, 21, 35])
def test_a_lone_lights_trail_is_no_lettering(length, noise):
    points = torch.zeros(32, 1, SIDE, SIDE)
    points[..., 60, 70] = 1
    trails = kmtorch.blur(points, simulate.shake_kernels(32, length, seed=2))
    trails = trails / trails.amax((1, 2, 3), keepdim=True)
    assert Lettering()(simulate.add_noise(trails, photons=None, read_noise=noise)) is None


def test_the_trails_of_several_lamps_are_left_to_the_blur():
    """A straight one looks like a short word, so of 48 nights two may be judged wrongly."""
    nights = torch.stack([0.2 * simulate.dead_leaves(256, s).mean(0, True) for s in range(16)])
    nights[..., 48::80, 48::80] = 40
    shaken = (kmtorch.blur(nights, simulate.shake_kernels(16, n, seed=3)) for n in (15, 19, 25))
    images = simulate.add_noise(torch.cat(list(shaken))).clamp(0, 1)
    assert Lettering()(images).flatten(1).any(1).sum() > 4
    masked = Preparation()._overlay(images, 31, decoded=False)
    assert masked is None or masked.flatten(1).any(1).sum() <= 2
