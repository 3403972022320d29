"""Confidence, and what lies on top of the blur."""

import io
from functools import cache

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont

import kmtorch
from kmtorch import simulate
from kmtorch.config.methods import METHODS
from kmtorch.observe.lettering import Lettering
from kmtorch.observe.overlays import Bars
from tests.helpers import QUICK, agreement, gain, observed, photograph, rand, shaken

KERNEL = simulate.shake_kernels(1, 11, seed=4)[0]


def compressed(image, quality):
    buffer = io.BytesIO()
    Image.fromarray((image[0].clamp(0, 1) * 255).round().byte().numpy()).save(
        buffer, "JPEG", quality=quality
    )
    return torch.tensor(np.array(Image.open(buffer)))[None] / 255


@cache
def plainly_restored():
    return kmtorch.deblur(observed("camera", KERNEL)[0]).image


def lettering(text="2031-07-19 23:41:08", place=(24, 214), size=16):
    mask = Image.new("L", (256, 256))
    ImageDraw.Draw(mask).text(place, text, 255, ImageFont.load_default(size))
    return torch.tensor(np.array(mask))[None] / 255


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.brief
def test_every_method_states_a_confidence(method):
    batch = torch.stack([shaken()[0], torch.zeros(1, 128, 128)])
    result = kmtorch.deblur(batch, method, rounds=2, **QUICK)
    assert 0 < result.confidence[0] <= 1
    assert result[1].confidence == 0


def test_a_wrong_kernel_is_uncertain_and_does_no_harm():
    blurred, sharp = observed("coffee", KERNEL)
    right = kmtorch.deblur(blurred)
    assert (right.status, right.confidence > 0.8) == ("ok", True)
    # No steps to speak of, so the kernel stays the wrong one.
    stuck = {"initial": simulate.shake_kernels(1, 15, seed=9)[0], "rounds": 1, "inner_steps": 1}
    gentle, full = (kmtorch.deblur(blurred, keep_sharp=on, **stuck) for on in (True, False))
    assert gentle.status == full.status == "uncertain"
    assert gentle.confidence < 0.5
    assert gain(gentle.image, blurred, sharp) > -0.1
    assert gain(full.image, blurred, sharp) < -0.5


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
@pytest.mark.brief
def test_noise_is_not_overestimated_on_texture(name):
    blurred, _ = observed(name, simulate.shake_kernels(1, 9, seed=1)[0], noise=0.005)
    assert kmtorch.deblur(blurred, search=False, rounds=1).noise == pytest.approx(0.005, rel=0.6)


@pytest.mark.parametrize(
    ("box", "value"), [((3, 3, 3, 3), 0), ((30, 31, 0, 0), 0), ((0, 0, 1, 9), 1)]
)
def test_bars_are_left_as_they_were_and_cost_nothing(box, value):
    blurred, sharp = observed("camera", KERNEL)
    top, bottom, left, right = box
    framed = torch.nn.functional.pad(blurred, (left, right, top, bottom), value=value)
    mask = torch.nn.functional.pad(0 * blurred, (left, right, top, bottom), value=1) > 0
    assert Bars()(framed[None])[0].equal(mask)
    image = kmtorch.deblur(framed).image
    assert image[mask].equal(framed[mask])
    inside = image[~mask].view_as(blurred)
    assert gain(inside, plainly_restored(), sharp) > -1
    # With a known kernel nothing hangs on rounding, and the very border can be held to account.
    known = kmtorch.deconvolve(framed, KERNEL)[~mask].view_as(blurred)
    assert agreement(known, sharp) > agreement(kmtorch.deconvolve(blurred, KERNEL), sharp) - 0.3


def test_compressed_bars_do_not_pass_for_a_sharp_scene():
    blurred, sharp = observed("camera", KERNEL)
    framed = compressed(torch.nn.functional.pad(blurred, (0, 0, 21, 21)), 80)
    assert gain(kmtorch.deblur(framed).image[:, 21:-21], blurred, sharp) > 3


@pytest.mark.parametrize(
    ("mask", "value"), [(lettering(), 1.0), (lettering("DRAFT", (60, 20), 28), 0.0)]
)
def test_lettering_is_left_as_it_was_and_costs_little(mask, value):
    blurred, sharp = observed("camera", KERNEL)

    def stamped(image):
        return image + mask * (value - image)

    result = kmtorch.deblur(stamped(blurred))
    assert result.status == "ok"
    assert (result.image == stamped(blurred))[mask > 0.5].float().mean() > 0.95
    assert gain(result.image, stamped(plainly_restored()), stamped(sharp)) > -1.5


@pytest.mark.parametrize("name", ["camera", "astronaut", "coins", "hubble_deep_field", "text"])
def test_a_plain_image_has_no_overlays(name):
    sharp = photograph(name, 300, 0, 60).mean(0, keepdim=True)
    on_sky = simulate.spacecraft(200).mean(0, keepdim=True)
    for image in (sharp, kmtorch.blur(sharp, KERNEL), kmtorch.blur(on_sky, KERNEL)):
        noisy = image + 0.005 * rand(*image.shape).float()
        assert not Bars()(noisy[None]).any()
        found = Lettering()(noisy[None])
        # A sharp scene's crispest details may be taken for lettering, but not many of them.
        assert found is None or (image is sharp and found.float().mean() < 0.1)


def test_a_lit_sign_does_not_hide_the_blur_of_a_night():
    sign = 8 * lettering("HOTEL", (50, 30), 56)
    names = "camera", "astronaut", "coffee", "chelsea"
    scenes = [0.05 + 0.25 * photograph(n, 256, 20, 100).mean(0, True) + sign for n in names]
    seen = simulate.add_noise(kmtorch.blur(torch.stack(scenes), KERNEL), read_noise=0.001)
    found = kmtorch.deblur(seen.clamp(0, 1), **QUICK).kernel
    assert np.median([float(kmtorch.metrics.kernel_similarity(k, KERNEL)) for k in found]) > 0.75


def test_cells_with_a_clipped_nucleus_are_not_masked_as_lamps():
    cells = torch.stack([simulate.cells(256, seed) for seed in range(6)])
    cells = (cells / cells.flatten(1).quantile(0.999, 1).view(-1, 1, 1, 1)).clamp_max(1)
    seen = simulate.add_noise(cells, photons=None, read_noise=0.004).clamp(0, 1)
    roi = METHODS["mixture"].prepare.observe(seen[:, None], None, 31, False).roi
    assert roi.night.sum() >= 4
    assert roi.known.mean() > 0.9


@pytest.mark.parametrize("quality", [12, 30, 60])
def test_blocks_do_not_pass_for_a_sharp_scene(quality):
    blurred, sharp = observed("camera", KERNEL)
    blocky = compressed(blurred, quality)
    result = kmtorch.deblur(blocky)
    assert result.status != "sharp"
    assert gain(result.image, blocky, sharp) > 1


def test_a_large_image_is_not_doubted_for_its_size():
    sharp = simulate.spacecraft(720).mean(0, keepdim=True)
    blurred = simulate.add_noise(kmtorch.blur(sharp, simulate.shake_kernels(1)[0]))
    result = kmtorch.deblur(blurred)
    assert gain(result.image, blurred, sharp) > 10
    assert result.status == "ok"


def test_a_mild_blur_of_straight_lines_is_not_called_sharp():
    sharp = photograph("rocket", 320, 60, 160).mean(0, keepdim=True)
    kernel = kmtorch.render(torch.tensor([[1.5]]), 11, "simple")
    blurred = simulate.add_noise(kmtorch.blur(sharp, kernel), photons=None, read_noise=0.01)
    result = kmtorch.deblur(blurred)
    assert result.status != "sharp"
    assert gain(result.image, blurred, sharp) > 0.5
