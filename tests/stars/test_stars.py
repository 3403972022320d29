"""Star fields, on exposures that are drawn without kmtorch and measured by `sep`."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import kmtorch
from experiments.drawn_sky import TROUBLES, Moffat, expose
from experiments.star_fields import kernel_error, measured
from kmtorch import simulate
from kmtorch.config.methods import MIXTURE
from kmtorch.observe.overlays import Bars
from kmtorch.stars import sources
from kmtorch.stars.recognition import unlike_stars


def darkest_ring(field, image):
    """Around the five brightest stars, in deviations of the noise above the background."""
    level = (image - field.background) / np.sqrt(field.background + 25)
    down, right = np.indices(image.shape)
    rings = (np.hypot(down - y, right - x).round() for y, x in field.places[:5])
    return min(np.median(level[ring == r]) for ring in rings for r in range(2, 16))


@pytest.mark.parametrize("trouble", ["none", *TROUBLES])
def test_no_trouble_misleads_the_psf(trouble):
    psfs = Moffat(3, 3), Moffat(4.5, 3.5, 0.8, 0.6), Moffat(5, 2.5)
    fields = [expose(seed, trouble, psf=psf) for seed, psf in enumerate(psfs)]
    results = kmtorch.deblur(np.stack([f.counts for f in fields])[..., None], last_steps=2)
    errors = [kernel_error(f, r.kernel) for f, r in zip(fields, results, strict=True)]
    assert np.median(errors) < 0.12
    assert max(errors) < 0.25
    assert {r.status for r in results} == {"ok"}
    assert not any(r.mixture.halo for r in results)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("trouble", ["none", "nebula", "saturation"])
def test_stars_narrow_and_keep_their_flux_their_place_and_their_sky(trouble, known):
    field = expose(5, trouble)
    if known:
        image = kmtorch.deconvolve(field.counts, field.psf.kernel(41))
    else:
        image = kmtorch.deblur(field.counts).image
    before, after = measured(field, field.counts), measured(field, image)
    width = "half-light diameter over the FWHM"
    assert after[width] < 0.7 * before[width]
    assert after["flux"] == pytest.approx(1, abs=0.06)
    assert after["error of the position (px)"] < 0.2
    assert after["the sky's noise"] < 1.15 * before["the sky's noise"]
    assert darkest_ring(field, image) > -1.5


def test_a_known_kernel_digs_no_moat_around_a_lone_star():
    psf, rng = Moffat(), np.random.default_rng(0)
    down, right = np.indices((96, 96)) - 47.3
    nebula = 200 + 1500 * np.exp(-(down**2 + right**2) / 3000)
    counts = rng.poisson(nebula + 5e5 * psf.at(down, right)).astype("float32")
    image = kmtorch.deconvolve(counts, psf.kernel())
    assert (image / nebula).min() > 0.7
    assert image.max() > 3 * counts.max()


def test_the_named_prior_is_the_automatic_choice():
    counts = expose(1).counts
    automatic, named = kmtorch.deblur(counts), kmtorch.deblur(counts, prior="stars")
    assert np.array_equal(automatic.image, named.image)
    assert not np.allclose(kmtorch.deblur(counts, "fast", prior="sparse").image, named.image)


@pytest.mark.parametrize(
    "image", [torch.zeros(64, 64), torch.rand(3, 40, 33)], ids=["flat", "noise"]
)
def test_without_stars_the_named_prior_changes_nothing(image):
    result = kmtorch.deblur(image, prior="stars")
    assert result.status == "low_structure"
    assert torch.equal(result.image, image)


def test_only_stars_that_fill_a_pixel_are_sharp():
    statuses = [kmtorch.deblur(expose(2, psf=Moffat(w, 5)).counts).status for w in (1.1, 2)]
    assert statuses == ["sharp", "ok"]


def test_faint_stars_get_a_smooth_psf_and_bright_ones_their_trail():
    faint = kmtorch.deblur(expose(3, sky=2000, size=160).counts).mixture
    assert (faint.weights > 0).sum() <= 3
    scene, rng = np.zeros((200, 200)), np.random.default_rng(0)
    scene[*rng.integers(15, 185, (2, 20))] = rng.uniform(0.1, 1, 20)
    trail = torch.tensor(ndimage.gaussian_filter(simulate.shake_kernels(1, 11, seed=2)[0], 0.8))
    result = kmtorch.deblur(kmtorch.blur(scene, trail) + rng.normal(0, 1e-4, scene.shape))
    assert len(result.history) == 1  # measured, without the loop
    assert kmtorch.metrics.kernel_similarity(result.kernel, trail) > 0.9


@pytest.mark.parametrize(
    "settings",
    [{"family": "rotation"}, {"kernel_model": "free"}, {"components": 1}, {"kernel_size": "auto"}],
)
def test_every_kernel_model_takes_the_stars_image(settings):
    field = expose(4, psf=Moffat(4, 4.5))
    assert kernel_error(field, kmtorch.deblur(field.counts, last_steps=2, **settings).kernel) < 0.2


def test_a_field_follows_the_stars_across_the_frame():
    halves = [expose(n, psf=Moffat(width), size=240).counts for n, width in enumerate((3.6, 4.4))]
    field = kmtorch.deblur(np.hstack(halves), varying=True, last_steps=2).field
    left, right = (field.render(120, column).max() for column in (60, 420))
    assert left / right == pytest.approx((4.4 / 3.6) ** 2, rel=0.2)


def test_each_frame_of_a_burst_gets_its_own_psf():
    fields = [expose(6, psf=Moffat(width)) for width in (3, 5)]
    scale = fields[0].fluxes[0] / fields[1].fluxes[0]  # the same stars, equally bright
    frames = np.stack([fields[0].counts, 200 + (fields[1].counts - 200) * scale]).astype("float32")
    result = kmtorch.deblur_frames(frames[..., None])
    assert max(map(kernel_error, fields, result.kernel)) < 0.15


def test_a_gradient_passes_the_star_path():
    images = torch.from_numpy(expose(7, size=96).counts)[None].requires_grad_()
    restored = kmtorch.nn.BlindDeblur(15, prior="stars")(images)
    row, column = divmod(int(restored.argmax()), 96)
    restored[0, row, column].backward()
    assert images.grad.isfinite().all() and restored.max() > 1.5 * images.max()
    # The peak draws its light from the pixels around it.
    assert (images.grad[0, row - 1 : row + 2, column - 1 : column + 2].abs() > 0.01).sum() > 5


def test_empty_sky_is_no_letterbox_bar():
    rng, (down, right) = np.random.default_rng(0), np.indices((160, 160))
    light = sum(
        f * Moffat().at(down - y, right - x)
        for y, x, f in ((50, 52, 1e7), (108, 80, 5e6), (70, 110, 2e5))
    )
    counts = torch.tensor(rng.poisson(light + 200).clip(0, 65535)).float()[None, None]
    bars = Bars()
    assert not bars(counts).any()
    counts[..., :12, :] = 0
    assert bars(counts)[0, 0, :, 0].nonzero().flatten().tolist() == list(range(12))


def test_stamps_are_centred_below_a_pixel():
    place, (down, right) = torch.tensor([[20.3, 17.6]]), np.indices((40, 40))
    image = torch.tensor(Moffat().at(down - 20.3, right - 17.6)).float()[None]
    assert torch.allclose(sources.peaks(image, 9, 1), place, atol=0.03)
    stamp, true = sources.stamps(image, place, 15)[0, 0], Moffat().at(*np.indices((15, 15)) - 7)
    assert np.abs(stamp.numpy() - true).max() < 0.01 * true.max()


def test_photographs_text_and_spacecraft_are_unlike_stars():
    makers = simulate.dead_leaves, simulate.text_page, simulate.spacecraft
    scenes = [
        ndimage.gaussian_filter(make(192, seed).mean(0), 1.5) for make in makers for seed in (0, 1)
    ]
    fields = [expose(seed, size=192).counts / 1e4 for seed in range(4)]
    unlike = unlike_stars(torch.tensor(np.stack(scenes + fields))[:, None])
    assert unlike[:6].min() > 10 * unlike[6:].max()


def test_blurred_cells_are_no_star_field():
    """They are as round as stars, but of several sizes and of one brightness."""
    cells = torch.stack([simulate.cells(128, seed).mean(0, True) for seed in range(24)])
    blurred = kmtorch.blur(cells**2.2, simulate.defocus_kernels(1, 4)[0])
    blurred = simulate.add_noise(blurred, read_noise=0.002)
    assert (unlike_stars(blurred) < 0.005).sum() >= 8
    observed = MIXTURE.prepare.observe(blurred[:, None], None, 31, False).observation
    assert len(MIXTURE.star_fields.found(observed, 31)) <= 3


def test_the_noise_of_a_clipped_sky_holds_no_stars():
    scene = kmtorch.blur(simulate.spacecraft(64).mean(0, True), simulate.shake_kernels(1, 5)[0])
    frames = simulate.add_noise(scene.expand(40, -1, -1, -1)).clamp(0, 1).mul(255).round() / 255
    observed = MIXTURE.prepare.observe(frames[:, None], None, 9, False).observation
    assert not MIXTURE.star_fields.found(observed, 9)
