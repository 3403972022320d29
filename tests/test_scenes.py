"""Ordinary scenes that a blind method is apt to harm, or to call sharp."""

import matplotlib
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from scipy import ndimage

import kmtorch
from kmtorch import metrics, simulate
from kmtorch.observe.bands import Bands
from kmtorch.observe.combing import Combing
from kmtorch.observe.fill import Fill
from kmtorch.observe.overlays import Bars
from kmtorch.observe.statistics import StatisticsEstimator
from kmtorch.simulate import plain_scenes
from tests.helpers import DATA, QUICK, gain, gains, needs_data, photograph, rand, shaken

SIDE = 128
DOWN, RIGHT = torch.meshgrid(torch.arange(SIDE), torch.arange(SIDE), indexing="ij")


def bell(sigma):
    return kmtorch.render(torch.tensor([[sigma]]), 15, "simple")


def noisy(images, deviation=0.004):
    return simulate.add_noise(images, photons=None, read_noise=deviation)


def leaves(seed=0):
    return 0.2 + 0.6 * simulate.dead_leaves(SIDE, seed)


def better(restored, blurred, sharp, where=...):
    before, after = ((x - sharp)[where].square().mean() for x in (blurred, restored))
    return float(10 * (before / after).log10())


def discs(radius, count, spread=0.0):
    y, x, size = rand(3, count, 1, 1, dtype=torch.float32)
    reach = radius * (1 + spread * (2 * size - 1)) + 0.5
    cover = (reach - (DOWN - SIDE * y).hypot(RIGHT - SIDE * x)).clamp(0, 1)
    return 0.08 + 0.72 * cover.amax(0, keepdim=True)


def lettered(picture, place, fill, size):
    font = ImageFont.truetype(matplotlib.get_data_path() + "/fonts/ttf/DejaVuSans.ttf", size)
    lines = "Fresh bread\nQuartz fox 7\nOpen to nine\nWelcome all\nJudge by 40\nVexing clerk"
    ImageDraw.Draw(picture).text(place, lines, fill, font)
    return picture


def pixels(picture):
    return torch.tensor(np.array(picture))[None] / 255


def test_sharp_drawings_are_unharmed_or_not_called_ok():
    shadow = lettered(Image.new("L", (SIDE, SIDE), 130), (5, 5), 0, 20)
    sign = pixels(lettered(shadow.filter(ImageFilter.GaussianBlur(2)), (2, 2), 255, 20))
    drawn = sign, discs(8, 9), noisy(discs(3, 24, 0.4), 0.01), plain_scenes.graphic(SIDE, 1)
    images = (torch.stack(drawn) * 255).round() / 255
    result = kmtorch.deblur(images)
    kept = metrics.psnr(result.image, images) > 30
    assert all(same or status != "ok" for same, status in zip(kept, result.status, strict=True))
    assert kept.sum() >= 3


def test_a_field_without_edges_is_doubted():
    fields = torch.stack([plain_scenes.terrain(SIDE, seed) for seed in range(6)])
    result = kmtorch.deblur(noisy(fields, 0.003))
    assert result.status.count("ok") <= 1
    assert result.confidence[[status != "sharp" for status in result.status]].sum() < 2.4


def test_a_kernel_does_not_grow_along_a_scenes_lines():
    def length(**settings):
        mixture = kmtorch.deblur(blurred, search=False, keep_sharp=False, **settings).kernel
        return float((mixture * (torch.arange(31) - 15) ** 2).sum() / len(blurred)) ** 0.5

    stripes = (
        0.2 + 0.6 * rand(4, 1, 10, 1, dtype=torch.float32).repeat_interleave(13, 2)[:, :, :SIDE]
    )
    grain = kmtorch.blur(rand(4, 1, SIDE, SIDE, dtype=torch.float32), bell(1.5))
    blurred = noisy(kmtorch.blur(stripes + 0.5 * grain, bell(1.5)))
    assert length() < 2.5 < length(**{"energy.penalties.second_moment.along_lines": 0})


def test_print_gains_by_its_ground_and_a_photograph_has_none():
    page = pixels(lettered(Image.new("L", (160, 160), 230), (4, 4), 30, 22))
    cases = [(noisy(kmtorch.blur(page, k), 0.01), page) for k in simulate.shake_kernels(5, 17)]
    on, off = gains(cases), gains(cases, **{"search.ground": None})
    assert on.mean() > max(5, off.mean() + 0.5)
    names = [tried.name for tried in kmtorch.deblur(shaken()[0], rounds=1).trace.candidates]
    assert not any("ground" in name for name in names)


@pytest.mark.parametrize("kernel", [simulate.shake_kernels(1, 9)[0], bell(1.5)])
def test_less_noise_does_not_restore_worse(kernel):
    blurred = kmtorch.blur(sharp := discs(8, 9), kernel)
    clean, rough = (
        gain(kmtorch.deconvolve((x * 255).round() / 255, kernel), blurred, sharp)
        for x in (blurred, noisy(blurred))
    )
    assert clean > rough - 1


def test_what_is_not_the_scene_is_masked_and_comes_back():
    sharp = leaves().mean(0, True)
    blurred = noisy(kmtorch.blur(sharp, bell(2.0)))
    panel = Image.new("L", (SIDE, SIDE))
    ImageDraw.Draw(panel).text((2, 110), "HV 5.0 kV WD 9.8 mm SE", 255, ImageFont.load_default(11))
    wedges = (RIGHT < 30 - DOWN / 5) | (RIGHT > SIDE - DOWN / 5)
    hole = ((DOWN - 50).abs() < 6) & ((RIGHT - 70).abs() < 15)
    gaps = torch.stack([wedges, hole, hole, DOWN >= 108])[:, None]
    values = torch.stack([0 * sharp, 0 * sharp - 9999, 0 * sharp + 65535, pixels(panel)])
    given = values.where(gaps, blurred)
    result = kmtorch.deblur(given, **QUICK)
    for image, own, gap, trace in zip(result.image, given, gaps, result.trace, strict=True):
        assert torch.equal(image[gap], own[gap])
        assert trace.mask[gap[0]].all() and trace.mask.sum() < 1.1 * gap.sum()
        assert better(image, own, sharp, ~gap) > 1.5


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(("ground", "dark"), [(0, False), (0, True), (1, False)])
def test_a_data_bar_full_of_lettering_is_found_beside_any_scene(turns, ground, dark):
    scene = simulate.cells(SIDE, 2) ** 3 if dark else leaves().mean(0, True)
    panel = Image.new("L", (SIDE, SIDE))
    ImageDraw.Draw(panel).text((1, 106), "WD 9.8mm x200 BSE", 255, ImageFont.load_default(15))
    given = (pixels(panel) - ground).abs().where(DOWN >= 104, noisy(kmtorch.blur(scene, bell(2.0))))
    found = Bars()(given.clamp(0, 1)[None].rot90(turns, (2, 3))).rot90(-turns, (2, 3))
    assert found[0, 0].equal(DOWN >= 104)


@pytest.mark.parametrize("kernel", [torch.eye(1), torch.ones(1, 7) / 7, torch.eye(5) / 5])
def test_a_line_of_print_on_clipped_paper_is_no_data_bar(kernel):
    page = (1.3 * noisy(kmtorch.blur(simulate.text_page(SIDE).mean(0, True), kernel))).clamp(0, 1)
    page = torch.nn.functional.pad(page, (0, 0, 4, 4), value=1.0)
    assert Bars()(page[None]).equal(Bars(lettered_share=1)(page[None]))  # that finds no data bar


@pytest.mark.parametrize("name", ["camera", "coins", "astronaut"])
def test_clipping_is_no_fill_and_a_blurred_photograph_has_no_comb(name):
    images = noisy(kmtorch.blur(2.5 * photograph(name) - 0.5, bell(1.5)))[None].clamp(0, 1)
    assert ((images == 0) | (images == 1)).float().mean() > 0.02
    assert Fill()(images) is None and Combing()(images) is None


@pytest.mark.parametrize("turned", [False, True])
def test_offset_scan_lines_are_not_amplified(turned):
    sharp = simulate.cells(SIDE, 2)
    image = kmtorch.blur(sharp, bell(2.0))[0].numpy()
    for start, shift in ((0, 2), (1, -2)):
        image[start::2] = ndimage.shift(image[start::2], (0, shift), mode="nearest")
    image = noisy(torch.tensor(image)[None], 0.01)
    result = kmtorch.deblur(image.mT if turned else image, **QUICK)
    restored = result.image.mT if turned else result.image
    assert "comb" in result.trace.masked
    assert restored.diff(2, 1).std() < 1.1 * image.diff(2, 1).std()
    assert better(restored, image, sharp) > 0


def test_each_band_is_restored_at_its_own_scale_and_classes_keep_their_codes():
    def stack(bands):
        return torch.cat([bands, (bands[2:] - bands[1:2]) / bands[1:].sum(0), codes])

    light = leaves() * torch.tensor([1500.0, 2000, 5000])[:, None, None]
    seen = kmtorch.blur(light, bell(2.0)) + 28 * (rand(3, SIDE, SIDE).float() - 0.5)
    codes = torch.tensor([6.0, 4, 5, 9])[torch.bucketize(seen[:1], torch.tensor([600, 700, 800]))]
    result = kmtorch.deblur(stack(seen), **QUICK)
    each = [better(result.image, stack(seen), stack(light), band) for band in range(4)]
    assert min(each[:3]) > 1.5 and each[3] >= 0
    assert torch.equal(result.image[4:], codes) and result.trace.masked["classes"] == 1


def test_a_faint_band_is_restored_as_well_as_alone():
    scenes = torch.stack([leaves(seed)[0] for seed in range(3)])
    sharp = scenes * torch.tensor([9000.0, 2500, 200])[:, None, None]
    kernels = torch.stack([bell(sigma) for sigma in (1.3, 1.6, 2.2)])
    seen = kmtorch.blur(sharp, kernels, per_channel=True)
    seen = torch.poisson(10 * seen, torch.Generator().manual_seed(0)) / 10
    joint = kmtorch.deconvolve(seen, kernels, per_channel=True)
    assert better(joint, seen, sharp, 2) > 1
    torch.testing.assert_close(
        joint, kmtorch.deconvolve(seen[:, None], kernels)[:, 0], rtol=1e-3, atol=0.1
    )


def test_a_sky_is_dark_in_every_channel():
    lit, alone = photograph("gravel"), simulate.spacecraft(128).mean(0, True)
    tint = torch.tensor([1, 0.03, 0])[:, None, None]
    images = simulate.add_noise(torch.stack([lit * tint, alone * tint, alone.expand(3, -1, -1)]))
    assert StatisticsEstimator()(images[:, None]).sky.flatten().tolist() == [0, 1, 1]


def test_colours_stay_together_and_a_band_of_few_photons_is_no_classes():
    colours = noisy(kmtorch.blur(photograph("astronaut"), bell(1.5)))[None]
    assert not Bands().mix(colours).apart
    colours[0, 2] = torch.poisson(colours[0, 2].clamp_min(0), torch.Generator().manual_seed(0))
    assert not Bands().classes(colours).any()


def test_unrelated_channels_lose_nothing_to_per_channel():
    sharp = torch.stack([simulate.cells(SIDE, seed)[0] for seed in range(3)])
    blurred = noisy(kmtorch.blur(sharp, simulate.shake_kernels(1, 9)[0]), 0.02)
    one, each = (kmtorch.deblur(blurred, per_channel=on, **QUICK).image for on in (False, True))
    assert better(each, blurred, sharp) > better(one, blurred, sharp) - 0.1 > 1


@pytest.mark.parametrize("count", [2, 6])
def test_different_scenes_are_not_a_burst(count):
    scenes = torch.stack([leaves(seed).mean(0, True) for seed in range(count)])
    result = kmtorch.deblur_frames(noisy(kmtorch.blur(scenes, bell(0.8))), "fast", **QUICK)
    assert len(result.used) == 1
    assert set(result.left_out.values()) == {"the scene is not in it"}


@needs_data
def test_a_satellites_edge_target_gets_steeper_without_rings_whichever_way_up():
    image = tifffile.imread(DATA / "edge" / "baotou.tif").astype("f4")
    y, x = np.indices(image.shape)
    places = (58, 30), (46, 71), (31, 44), (73, 56)
    edges = [np.hypot(x - column, y - row) < 11 for column, row in places]
    views = [
        np.array([image, *edges])[:, ::down, ::across] for down in (1, -1) for across in (1, -1)
    ]
    restored = kmtorch.deblur(torch.tensor(np.array(views)[:, :1])).image[:, 0].numpy()
    for (before, *masks), after in zip(views, restored, strict=True):
        for near in np.array(masks, bool):
            low, high = np.quantile(before[near], [0.1, 0.9])
            assert max(after[near].max() - high, low - after[near].min()) < 0.15 * (high - low)
            was, now = (np.quantile(np.hypot(*np.gradient(i))[near], 0.97) for i in (before, after))
            assert now > 1.2 * was
