"""The simulator's chain, each link against a law or another library; and its scenes."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import kmtorch
from kmtorch import metrics, simulate
from kmtorch.simulate import Instrument
from tests.helpers import agreement, imagecodecs, photograph, rand

QUIET = {"photons": None, "read_noise": 0}
SCENES = simulate.dead_leaves, simulate.text_page, simulate.star_field, simulate.cells


def test_the_noise_is_poissons_plus_the_read_noise():
    levels = torch.tensor([0.0, 0.1, 0.5])[:, None, None, None].expand(3, 1, 200, 200)
    seen = Instrument(photons=200, read_noise=0.02, clip=False)(levels)
    expected = levels[:, 0, 0, 0] / 200 + 0.02**2
    torch.testing.assert_close(seen.var((1, 2, 3)), expected, rtol=0.05, atol=0)
    counts = 200 * Instrument(photons=200, read_noise=0)(levels)
    torch.testing.assert_close(counts, counts.round())


def test_the_tone_curve_is_a_smoothstep_at_full_contrast():
    ramp = torch.linspace(0, 1, 64).view(1, 8, 8)
    camera = Instrument(contrast=1, **QUIET)
    torch.testing.assert_close(camera(ramp), 3 * ramp**2 - 2 * ramp**3)
    torch.testing.assert_close(camera.ideal(ramp), camera(ramp))
    with pytest.raises(ValueError, match="contrast"):
        Instrument(contrast=1.5)


def test_the_blur_acts_on_linear_light_before_it_is_clipped():
    scene, pair = torch.zeros(1, 8, 9), torch.tensor([[0.5, 0, 0.5]])
    scene[0, 2, 4], scene[0, 5, 4] = 1, 3
    seen = Instrument(srgb=True, **QUIET)(scene, pair)
    assert seen[0, 2, 3].item() == pytest.approx(1.055 * 0.5 ** (1 / 2.4) - 0.055, abs=1e-4)
    assert seen[0, 5, 3].item() == pytest.approx(1)
    assert Instrument(exposure=0.5, **QUIET).ideal(scene)[0, [2, 5], 4].tolist() == [0.5, 1]


def test_each_channel_can_have_its_own_kernel():
    scenes, kernels = rand(2, 3, 12, 13), rand(2, 3, 3, 5, seed=1)
    seen = Instrument(clip=False, **QUIET)(scenes, kernels, per_channel=True)
    for place in np.ndindex(2, 3):
        np.testing.assert_allclose(
            seen[place], scipy.ndimage.convolve(scenes[place], kernels[place])
        )


def test_demosaicing_keeps_the_scene_and_shares_the_noise_between_colours():
    scene = kmtorch.blur(photograph("astronaut"), simulate.defocus_kernels(1, 2)[0])
    assert agreement(Instrument(bayer="GRBG", **QUIET)(scene), scene) > 38
    grey = torch.full((3, 128, 128), 0.5)
    plain, mosaic = (
        torch.corrcoef(Instrument(bayer=pattern)(grey).flatten(1))[0, 1]
        for pattern in (None, "RGGB")
    )
    assert abs(plain) < 0.05 < 0.4 < mosaic


def test_sharpening_is_an_unsharp_mask():
    scene = rand(1, 20, 20)
    soft = scipy.ndimage.gaussian_filter(scene[0], 1, mode="nearest", radius=3)
    seen = Instrument(sharpening=0.7, clip=False, **QUIET)(scene)
    np.testing.assert_allclose(seen[0], 1.7 * scene[0].numpy() - 0.7 * soft, atol=1e-9)


@pytest.mark.parametrize("channels", [1, 3])
def test_jpeg_agrees_with_another_codec(channels):
    scenes = torch.stack([photograph(name)[:channels, :90] for name in ("astronaut", "coffee")])
    for scene, seen in zip(scenes, Instrument(jpeg=40, **QUIET)(scenes), strict=True):
        stored = (scene * 255).round().byte().movedim(0, -1).squeeze(-1).contiguous().numpy()
        decoded = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(stored, level=40))
        expected = torch.from_numpy(np.atleast_3d(decoded)).movedim(-1, 0) / 255
        assert agreement(seen, expected) > 45 > agreement(scene, expected)


def test_the_psf_turns_and_grows_with_the_picture():
    scene = kmtorch.blur(photograph(side=160)[:, :140], simulate.defocus_kernels(1, 2)[0])
    kernel, instrument = simulate.shake_kernels(1, 9)[0], Instrument(angle=30, zoom=1.6, **QUIET)
    seen, ideal = instrument(scene, kernel), instrument.ideal(scene)
    right, unturned = (
        metrics.psnr(kmtorch.blur(ideal, k), seen, aligned=True)
        for k in (instrument.psf(kernel), Instrument(zoom=1.6).psf(kernel))
    )
    assert right > max(50, unturned + 10)
    square = scene[..., :140]
    assert agreement(Instrument(angle=90).ideal(square), square.rot90(1, (1, 2))) > 80


def test_the_whole_chain_takes_batches_and_follows_its_seed_alone(device):
    chain = Instrument(srgb=True, bayer="RGGB", sharpening=0.5, angle=5, zoom=1.2, jpeg=90)
    scenes, state = rand(2, 3, 33, 40).to(device), torch.get_rng_state()
    first, again, other = (chain(scenes, simulate.shake_kernels(2, 5), seed=s) for s in (1, 1, 2))
    assert (first.shape, first.dtype, first.device) == (scenes.shape, scenes.dtype, scenes.device)
    assert first.equal(again) and not first.equal(other)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: Instrument(bayer="RGB"), "unknown bayer"),
        (lambda: Instrument(jpeg=0), "jpeg"),
        (lambda: Instrument(zoom=0.5), "zoom"),
        (lambda: Instrument(photons=0), "photons"),
        (lambda: Instrument(bayer="RGGB")(rand(1, 9, 9)), "three channels"),
        (lambda: Instrument(jpeg=90)(rand(2, 9, 9)), "one or three"),
        (lambda: Instrument()(rand(3, 9, 9), rand(2, 3, 3), per_channel=True), r"\(3, h, w\)"),
        (lambda: Instrument()(rand(3, 9, 9), per_channel=True), r"\(3, h, w\)"),
    ],
)
def test_a_wrong_instrument_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()


@pytest.mark.parametrize("draw", SCENES)
@pytest.mark.parametrize("size", [16, 97])
def test_a_scene_is_in_range_and_follows_its_seed(draw, size):
    first, again, other = (draw(size, seed) for seed in (1, 1, 2))
    assert first.shape[1:] == (size, size)
    assert 0 <= first.min() < first.max() <= 1
    assert first.equal(again) and not first.equal(other)


def test_dead_leaves_have_the_spectrum_of_a_photograph():
    scenes = torch.stack([simulate.dead_leaves(128, seed).mean(0) for seed in range(8)])
    power = torch.fft.rfft((scenes - scenes.mean(2, keepdim=True)) * torch.hann_window(128))
    power, frequencies = power.abs().square().mean((0, 1)), np.arange(6, 40)
    # A photograph's rows have a power that falls as the frequency to between -1 and -2.3.
    assert -2.3 < np.polyfit(np.log(frequencies), power[frequencies].log(), 1)[0] < -1
