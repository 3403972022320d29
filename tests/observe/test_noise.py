"""The noise model, and what follows from it, on photographs that it was not trained on."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from PIL import Image

import kmtorch
from kmtorch import simulate
from kmtorch.config.methods import MIXTURE
from kmtorch.observe import bandpass
from kmtorch.observe.noise_model import NoiseModel
from kmtorch.observe.statistics import StatisticsEstimator
from kmtorch.select.enlargement import Enlargement
from tests.helpers import gain, gains, observed, photograph, rand

NAMES = "camera", "coffee", "astronaut", "rocket", "gravel"
SHAKE, DISC = simulate.shake_kernels(1, 9, seed=1)[0], simulate.defocus_kernels(1, 3)[0]


def measured(image):
    stats = StatisticsEstimator()(image[None, None])
    return float(stats.variance.sqrt() * stats.scale), stats.spectrum


def enlarged(image, zoom):
    return torch.tensor(scipy.ndimage.zoom(image[0].numpy(), zoom, grid_mode=True, mode="reflect"))[
        None
    ]


def test_the_bands_of_white_noise_hold_its_variance():
    noise = 0.1 * torch.randn(1, 1, 400, 400, generator=torch.Generator().manual_seed(0))
    noise[..., :90, :] = torch.nan
    one = torch.ones(1, 1, 1)
    found = bandpass.band_energies(noise, noise.isnan(), 0.01 * one, 0 * one).view(
        bandpass.SCALES, 3, -1
    )
    assert (found[:, 0] + found[:, 2]).abs().max() < 0.1  # the logarithm of the plain mean


@pytest.mark.parametrize("deviation", [0.004, 0.03])
def test_white_noise_keeps_its_level(deviation):
    found = [measured(observed(name, DISC, noise=deviation)[0])[0] for name in NAMES]
    np.testing.assert_allclose(found, deviation, rtol=0.2)


def test_hot_pixels_do_not_pass_for_a_sharp_scene():
    """Unmended, they leave a sixth of the blur's radius. Those that touch each other are missed."""
    images = torch.stack([0.5 * observed(name, DISC)[0] for name in NAMES])[:, None]
    spiked = images.masked_fill(rand(*images.shape) < 0.002, 1)
    plain, found = (
        MIXTURE.prepare.observe(x, None, 31, False).observation.stats for x in (images, spiked)
    )
    assert not found.night.any()
    assert (found.spectrum.radius / plain.spectrum.radius).median() > 0.5


def test_filled_pixels_do_not_count_as_free_of_noise():
    images = torch.stack([observed(name, DISC, noise=0.01)[0] for name in NAMES])[:, None]
    filled = (torch.arange(256) < 150).expand_as(images)
    smooth = kmtorch.ops.gaussian(images, 3.0).where(filled, images)
    stats = StatisticsEstimator()(smooth, filled=filled)
    assert float((stats.variance.sqrt() * stats.scale).median()) == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("zoom", [1.5, 2.5])
def test_enlarging_raises_the_noise_by_its_factor_where_it_matters(zoom):
    """The same power lies in a band that is narrower by `zoom` both ways."""
    found = [measured(enlarged(observed(n, DISC, 128, 0.01)[0], zoom)) for n in NAMES]
    assert np.median([noise for noise, _ in found]) == pytest.approx(0.01 * zoom, rel=0.3)


def test_noise_that_is_smoothed_along_one_axis_keeps_its_level():
    images = (observed(name, DISC, noise=0.01)[0] for name in NAMES)
    smoothed = (scipy.signal.convolve(x, [[[0.25], [0.5], [0.25]]], "valid") for x in images)
    found = [measured(torch.tensor(x).float())[0] for x in smoothed]
    assert np.median(found) == pytest.approx(0.01, rel=0.3)


def test_the_radius_follows_the_blur():
    radii = [
        np.median([float(measured(observed(name, kernel)[0])[1].radius) for name in NAMES])
        for kernel in (torch.ones(1, 1), DISC, simulate.defocus_kernels(1, 8)[0])
    ]
    assert radii[0] < 1.5 < radii[1] < 5 < radii[2]


@pytest.mark.parametrize("photons", [30, 1000])
def test_counts_on_a_black_sky_have_poissons_variance(photons):
    for seed in range(3):
        light = kmtorch.blur(simulate.spacecraft(200, seed).mean(0, True), DISC).clamp_min(0)
        counts = photons * simulate.add_noise(light + 0.02 / photons, photons=photons, read_noise=0)
        one = torch.ones(1, 1, 1, 1, 1)
        read, photon, _ = NoiseModel()(counts[None, None], 0 * one, photons * one)
        assert float(read + photon / 2) * photons**2 == pytest.approx(photons / 2, rel=0.3)


def test_a_large_image_is_sampled_all_over():
    image = torch.arange(900.0)[:, None].expand(1, 1, 900, 700)
    tiles = bandpass.tiles(image)
    assert (tiles.shape[2:], tiles.min(), tiles.max() > 890) == ((16, 128, 128), 0, True)


def test_enlarged_images_are_restored_blind_and_with_their_kernel():
    cases = [[enlarged(x, 2) for x in observed(name, SHAKE, 112, 0.01)] for name in NAMES]
    kernel = simulate.Instrument(zoom=2).psf(SHAKE)
    white = {"prepare.statistics.noise.coloured": False}
    known, as_white = (
        np.array([gain(kmtorch.deconvolve(x, kernel, **s), x, sharp) for x, sharp in cases])
        for s in ({}, white)
    )
    assert known.min() > 2
    assert known.mean() > as_white.mean() + 2
    result = kmtorch.deblur(torch.stack([x for x, _ in cases]))
    blind = np.array([gain(x, *case) for x, case in zip(result.image, cases, strict=True)])
    # Two of these crops are nearly empty, and may go wrong if they say so.
    assert np.sum(blind > 4) >= 2
    assert blind[np.array(result.status) == "ok"].min() > -2


def far(name, factor):
    """A photograph as a sensor with larger pixels sees it, enlarged again; and the photograph."""
    sharp = photograph(name, 300, 0, 60).mean(0, True)
    small = Image.fromarray(sharp[0].numpy()).resize(
        [round(300 / factor)] * 2, Image.Resampling.BOX
    )
    large = np.array(small.resize((300, 300), Image.Resampling.BICUBIC))
    return (torch.tensor(large)[None] * 255).round() / 255, sharp


def test_an_enlarged_sharp_image_loses_little():
    assert gains([far(name, 3) for name in NAMES]).min() > -1


@pytest.mark.parametrize("factor", [2.4, 3.0, 3.5])
def test_the_factor_of_an_enlargement_is_found(factor):
    found = Enlargement()(torch.cat([far(name, factor)[0] for name in NAMES]))
    assert found.median() == pytest.approx(factor, rel=0.02)


def test_neither_blur_nor_compression_passes_for_an_enlargement():
    blurred = torch.stack([observed(name, DISC)[0] for name in NAMES])
    for images in (blurred, simulate.Instrument(jpeg=50)(blurred), blurred[..., :20, :]):
        assert not Enlargement()(images[:, 0]).any()


def test_interpolation_alone_is_no_blur():
    images = torch.stack([far(name, 2.4)[0] for name in NAMES])
    judged, without = (
        kmtorch.deblur(
            images,
            search=False,
            rounds=2,
            **{"judge.terms.no_blur.enlargement": on, "judge.terms.no_blur.bias": -5},
        )
        for on in (True, False)
    )
    assert judged.status.count("sharp") >= len(NAMES) - 1 and "sharp" not in without.status


def test_less_data_gets_fewer_components():
    def active(side, noise):
        batch = torch.stack([observed(name, SHAKE, side, noise)[0] for name in NAMES])
        result = kmtorch.deblur(batch, keep_sharp=False)
        assert result.kernel.shape == (len(NAMES), 31, 31)
        return result.mixture.active.float()

    ample, scant = active(200, 0.003), active(48, 0.05)
    assert scant.min() <= 2
    assert scant.mean() < ample.mean() / 2


def test_a_wide_defocus_is_found():
    kernel = simulate.defocus_kernels(1, 10)[0]
    cases = [observed(name, kernel) for name in NAMES]
    known = np.mean([gain(kmtorch.deconvolve(x, kernel), x, sharp) for x, sharp in cases])
    assert gains(cases).mean() > 0.6 * known
