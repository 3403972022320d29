import numpy as np
import pytest
import torch
from PIL import Image

import kmtorch
from kmtorch import metrics, pipeline, simulate
from kmtorch.config.methods import METHODS
from kmtorch.config.registry import FAMILIES
from kmtorch.observe.statistics import StatisticsEstimator
from tests.helpers import QUICK, agreement, gain, photograph, rand, shaken, turbulent


def test_the_default_finds_the_kernel_unflipped(device):
    blurred, sharp, kernel = shaken(colour=True)
    result = kmtorch.deblur(blurred.to(device), **QUICK)
    assert result.image.device == result.kernel.device == blurred.to(device).device
    assert result.status == "ok"
    assert gain(result.image, blurred, sharp) > 5
    similar, flipped = (
        metrics.kernel_similarity(result.kernel, k) for k in (kernel, kernel.flip(0, 1))
    )
    assert similar > max(0.85, flipped)
    assert result.kernel.min() >= 0
    assert result.kernel.sum().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("method", ["mixture", "fast", "paper"])
@pytest.mark.parametrize("side", [64, 96, 128])
def test_an_image_does_not_depend_on_its_batch(method, side, device):
    if device.type == "mps":
        pytest.skip("MPS has no float64")
    batch = torch.stack([shaken(0)[0], 1e6 * shaken(1)[0], torch.zeros(1, 128, 128)])
    batch = batch[..., :side, :side].double().to(device)
    batch[0, 0, 5:9, 5:9] = torch.nan
    together, alone = (kmtorch.deblur(images, method, **QUICK) for images in (batch, batch[1]))
    assert agreement(together.image[1] / 1e6, alone.image / 1e6) > 80


@pytest.mark.brief
def test_a_seed_fixes_the_result_and_spares_the_global_state():
    blurred, state = shaken()[0], torch.get_rng_state()
    first, again, other = (kmtorch.deblur(blurred, "fast", seed=s).kernel for s in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(blurred, shaken()[0])


@pytest.mark.parametrize(
    ("scale", "pedestal"), [(1e-17, 0), (1e-30, 0), (1e9, 0), (300, 5000), (1, -0.7)]
)
@pytest.mark.brief
def test_any_intensity_scale_comes_back(scale, pedestal):
    blurred = turbulent()[0][0]
    plain, scaled = (
        kmtorch.deblur(x, **QUICK).image for x in (blurred, blurred * scale + pedestal)
    )
    assert agreement((scaled.double() - pedestal) / scale, plain) > 38


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0.0, 0.3, torch.nan])
@pytest.mark.brief
def test_constant_images_come_back_unchanged(method, value):
    image = torch.full((3, 24, 27), value)
    result = kmtorch.deblur(image, method, kernel_size=7)
    torch.testing.assert_close(result.image, image, atol=0, rtol=0, equal_nan=True)
    assert result.status == "low_structure"
    assert result.kernel[3, 3] == 1


@pytest.mark.parametrize("side", [3, 4, 9, 16])
@pytest.mark.brief
def test_images_as_small_as_their_kernel(side):
    result = kmtorch.deblur(rand(side, side + 1), kernel_size=(side - 1) | 1, keep_sharp=False)
    assert result.image.isfinite().all()


@pytest.mark.parametrize("name", ["camera", "astronaut", "page", "text", "brick"])
def test_sharp_images_are_left_alone(name):
    sharp = photograph(name, 170, 0, 150)
    result = kmtorch.deblur(sharp)
    assert result.status == "sharp"
    assert torch.equal(result.image, sharp)
    torch.testing.assert_close(result.mixture.render(), result.kernel)


def test_untrustworthy_estimates_say_so():
    ramp = torch.linspace(0, 1, 96).expand(96, 96)
    for image in (rand(96, 96), ramp, (ramp * 30).sin()):
        assert kmtorch.deblur(image, **QUICK).status == "low_structure"
    wide = kmtorch.blur(photograph(side=200), simulate.defocus_kernels(1, 12)[0])
    status = kmtorch.deblur(simulate.add_noise(wide), **QUICK).status
    assert status == "kernel_truncated"
    assert "auto" in status.advice


@pytest.mark.brief
def test_a_prior_that_returns_nan_shows_in_the_status():
    result = kmtorch.deblur(shaken()[0], "fast", prior=lambda x: x * torch.nan, **QUICK)
    assert result.status == "non_finite"
    assert result.image.isfinite().all()


def test_auto_picks_a_support_for_each_image():
    sharp = photograph("astronaut", 320, 0, 60).mean(0, keepdim=True)
    kernels = torch.cat([simulate.shake_kernels(1, length, size=91, seed=1) for length in (48, 9)])
    blurred = simulate.add_noise(kmtorch.blur(sharp.expand(2, -1, -1, -1), kernels))
    result = kmtorch.deblur(blurred, kernel_size="auto")
    wide, narrow = result.mixture.kernel_size.tolist()
    assert wide >= 63
    assert narrow == 31
    assert min(gain(result.image[i], blurred[i], sharp) for i in range(2)) > 4
    torch.testing.assert_close(result.mixture.render(), result.kernel, atol=1e-4, rtol=0.01)


@pytest.mark.parametrize("read", [0.003, 0.03])
@pytest.mark.brief
def test_noise_is_estimated_and_can_be_given(read):
    clean = kmtorch.blur(photograph(side=200), simulate.defocus_kernels(1, 3)[0])
    noisy = 50 * simulate.add_noise(clean, photons=None, read_noise=read)
    assert kmtorch.deblur(noisy, "fast").noise == pytest.approx(50 * read, rel=0.2)
    assert kmtorch.deblur(noisy, "fast", noise=2.0).noise == pytest.approx(2.0)


def test_photon_noise_is_told_from_read_noise():
    ramp = torch.linspace(0, 1, 300).expand(1, 1, 1, 300, 300)
    stats = StatisticsEstimator()(simulate.add_noise(ramp, photons=2000, read_noise=0.01))
    assert (stats.photon * stats.scale).item() == pytest.approx(1 / 2000, rel=0.25)
    assert (stats.read.sqrt() * stats.scale).item() == pytest.approx(0.01, rel=0.25)


def test_flux_and_position_are_kept():
    blurred, sharp = (images.double().squeeze() for images in turbulent(side=160))
    restored = kmtorch.deblur(blurred).image
    assert gain(restored, blurred, sharp) > 2
    assert restored.sum() == pytest.approx(blurred.sum().item(), rel=1e-3)
    for dim in (0, 1):
        before, after = (
            x.sum(dim) @ torch.arange(160.0).double() / x.sum() for x in (blurred, restored)
        )
        assert abs(after - before) < 0.15


@pytest.mark.parametrize("make", [simulate.turbulence_kernels, simulate.defocus_kernels])
def test_a_star_field_takes_its_kernel_from_the_stars(make):
    stars, kernel = torch.zeros(1, 200, 200), make(1, 6, size=31)[0]
    y, x = (20 + 160 * rand(2, 25)).long()
    stars[0, y, x] = (0.1 + rand(25, seed=1) ** 3).float()
    field = simulate.add_noise(kmtorch.blur(stars, kernel), read_noise=2e-4)
    result = kmtorch.deblur(torch.cat([field[None], turbulent(4, side=200)[0]]))
    assert metrics.kernel_similarity(result.kernel[0], kernel) > 0.9
    assert result.mixture.halo[0] == 0 < result.mixture.halo[1:].max()
    assert result.image[0].max() > 3 * field.max()


def test_missing_and_hot_pixels_do_not_spread():
    blurred = shaken()[0]
    plain, damaged = kmtorch.deblur(blurred, **QUICK).image, blurred.clone()
    damaged[0, 60:66, 20:28] = damaged[0, :, 100] = torch.nan
    damaged[0, 30, 30] = torch.inf
    damaged[0, 10::37, 15::41] = 40
    restored = kmtorch.deblur(damaged, **QUICK).image
    assert torch.equal(restored.isnan(), damaged.isnan())
    assert restored[0, 30, 30] == torch.inf
    assert agreement(restored.where(restored.isfinite(), plain), plain) > 35


def test_shifted_frames_beat_any_single_one(device):
    frames, sharp = turbulent(4, 9)
    shifts = torch.tensor([[0, 0], [7, -4], [-9, 6], [2, -2]])
    moved = torch.stack([f.roll(s.tolist(), (1, 2)) for f, s in zip(frames, shifts, strict=True)])
    result = kmtorch.deblur_frames(moved.to(device))
    assert (result.image.shape, result.kernel.shape) == ((1, 128, 128), (4, 31, 31))
    assert (result.shifts.cpu() - shifts).abs().max() <= 2
    best = max(gain(image, frames[0], sharp) for image in kmtorch.deblur(frames).image)
    assert gain(result.image, frames[0], sharp) > best + 0.5


def test_the_paper_deblurs_when_cut_short_and_collapses_when_exact():
    blurred, sharp = turbulent(strength=9)
    short = kmtorch.deblur(blurred[0], "paper")
    assert gain(short.image, blurred[0], sharp) > 0.7
    exact = kmtorch.deblur(blurred[0], "paper", exact=True)
    assert exact.kernel[15, 15] > 0.9
    assert abs(gain(exact.image, blurred[0], sharp)) < 0.1


def test_the_paper_stops_per_image_and_its_covariance_prior_acts():
    blurred = turbulent()[0][0]
    stopped = kmtorch.deblur(blurred, "paper", rounds=50, tolerance=0.03)
    last = int(stopped.iterations)
    assert 1 < last < 50
    assert (stopped.history[last - 1] < 0.03).all()
    assert (stopped.history[: last - 1] >= 0.03).any(1).all()
    loose, tight = (kmtorch.deblur(blurred, "paper", covariance_weight=w).mixture for w in (0, 1e5))
    assert tight.covariances.square().sum() < 0.1 * loose.covariances.square().sum()


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_works_in_the_pyramid(family):
    blurred, sharp = turbulent()
    result = kmtorch.deblur(blurred[0], family=family, components=6, keep_sharp=False, **QUICK)
    assert gain(result.image, blurred[0], sharp) > 1


@pytest.mark.parametrize("dtype", ["u1", ">u2", "<i2", "f4", ">f8"])
def test_numpy_arrays_keep_their_form(dtype):
    blurred, sharp, _ = shaken(colour=True)
    top = np.iinfo(dtype).max if dtype[-2] in "ui" else 1
    stored = (blurred.clamp(0, 1).permute(1, 2, 0).numpy()[::-1] * top).astype(dtype)[::-1]
    restored = kmtorch.deblur(stored, **QUICK).image
    assert (restored.dtype, restored.shape) == (stored.dtype, stored.shape)
    assert gain(torch.tensor(restored.astype("f4") / top).permute(2, 0, 1), blurred, sharp) > 5


@pytest.mark.brief
def test_pillow_images_keep_their_alpha():
    picture = Image.fromarray(
        (shaken(colour=True)[0].clamp(0, 1) * 255).byte().permute(1, 2, 0).numpy()
    )
    plain = kmtorch.deblur(picture, "fast", **QUICK).image
    picture.putalpha(Image.linear_gradient("L").resize(picture.size))
    restored = kmtorch.deblur(picture, "fast", **QUICK).image
    assert restored.getchannel("A").tobytes() == picture.getchannel("A").tobytes()
    assert restored.convert("RGB").tobytes() == plain.tobytes() != picture.convert("RGB").tobytes()


def test_linear_light_suits_a_blur_that_happened_there():
    _, sharp, kernel = shaken(colour=True)
    blurred = kmtorch.blur(sharp**2.2, kernel).clamp_min(0) ** (1 / 2.2)
    linear, encoded = (kmtorch.deconvolve(blurred, kernel, linear=flag) for flag in (True, False))
    assert gain(linear, encoded, sharp) > 1


def test_a_large_images_kernel_comes_from_where_the_structure_is():
    kernel = shaken()[2]
    large = torch.nn.functional.pad(shaken()[1], (1300, 72, 40, 32), value=0.5)
    large = simulate.add_noise(kmtorch.blur(large, kernel))
    assert metrics.kernel_similarity(kmtorch.deblur(large, **QUICK).kernel, kernel) > 0.8


@pytest.mark.brief
def test_running_out_of_memory_halves_the_batch(monkeypatch):
    batch, solve, sizes = torch.stack([shaken(i)[0] for i in range(3)]), pipeline.solve, []
    expected = kmtorch.deblur(batch, "paper")

    def cramped(frames, *rest):
        sizes.append(len(frames))
        if len(frames) > 1:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return solve(frames, *rest)

    monkeypatch.setattr(pipeline, "solve", cramped)
    found = kmtorch.deblur(batch, "paper")
    assert sizes == [3, 1, 2, 1, 1]
    torch.testing.assert_close(found.image, expected.image, atol=1e-4, rtol=0)
    assert found.mixture.weights.shape == (3, 9)


@pytest.mark.parametrize(
    ("images", "options", "error", "text"),
    [
        (torch.zeros(40), {}, ValueError, "shape"),
        (torch.zeros(0, 1, 40, 40), {}, ValueError, "non-empty"),
        (torch.zeros(40, 40, dtype=torch.complex64), {}, TypeError, "complex"),
        (np.zeros((40, 40), complex), {}, TypeError, "dtype"),
        ("a.png", {}, kmtorch.io.FileError, "a.png: cannot read it"),
        (torch.zeros(40, 40, 3), {}, ValueError, "channels first"),
        (None, {"method": "mixtrue"}, ValueError, "did you mean 'mixture'"),
        (None, {"kernel_sise": 5}, TypeError, "did you mean 'kernel_size'"),
        (None, {"kernel_size": 8}, ValueError, "kernel_size must be odd"),
        (None, {"components": 0}, ValueError, "components"),
        (None, {"noise": float("nan")}, ValueError, "noise"),
        (None, {"halo": "no"}, TypeError, "halo"),
        (torch.zeros(40, 40), {"device": "cuda:99"}, ValueError, "not available"),
    ],
)
def test_wrong_input_is_named(images, options, error, text):
    with pytest.raises(error, match=text):
        kmtorch.deblur(images, **options)
