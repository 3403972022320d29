"""The user or the file states the problem, and nothing else changes it."""

import csv
import warnings

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch import IgnoredSettingWarning, io, metrics, simulate
from kmtorch.config import methods
from kmtorch.config.configure import configure, flat_settings
from kmtorch.config.flat import LINKS
from tests.helpers import DATA, QUICK, agreement, needs_data, observed, run, shaken

SPOT = kmtorch.render(torch.tensor([[1.5]]), 11, "simple")


def offset(first, second):
    """In pixels along the rows, by least squares."""
    slope = ((first + second).roll(-1, 1) - (first + second).roll(1, 1)) / 4
    return float(-((first - second) * slope).sum() / slope.square().sum())


@pytest.mark.parametrize("method", [None, "mixture", "fast"])
def test_dyes_that_lie_apart_stay_apart(method):
    cells = simulate.cells(128, seed=5)[0]
    sharp = torch.stack([cells.roll(1, 1), cells, cells.roll(-1, 1)])
    blurred = simulate.add_noise(kmtorch.blur(sharp, SPOT), photons=None, read_noise=0.002)
    if method:
        image = kmtorch.deblur(blurred, method, keep_sharp=False, **QUICK).image
    else:
        image = kmtorch.deconvolve(blurred, SPOT)
    was, now = (offset(x[0], x[2]) for x in (sharp, image))
    assert 0.8 < now / was < 1.3


def compressed():
    kernel = simulate.shake_kernels(1, 11, seed=3)[0]
    return simulate.Instrument(jpeg=90)(simulate.dead_leaves(128, seed=2), kernel), kernel


@pytest.mark.parametrize("method", ["mixture", "fast"])
def test_a_blurred_image_without_any_noise_is_not_called_sharp(method):
    sharp = torch.stack([shaken(seed)[1] for seed in range(3)])
    blurred = kmtorch.blur(sharp, simulate.shake_kernels(3, 7))
    assert "sharp" not in kmtorch.deblur(blurred, method, kernel_size=15).status


def test_a_tensor_is_not_decoded_for_its_jpeg_blocks():
    blurred, kernel = compressed()
    assert kmtorch.deconvolve(blurred, kernel).equal(
        kmtorch.deconvolve(blurred, kernel, linear=False)
    )
    assert not kmtorch.deblur(blurred, "fast").trace.linear


@pytest.mark.parametrize("scale", [1e-6, 255, 1e9])
def test_the_scale_of_the_intensities_changes_nothing(scale):
    blurred, kernel = compressed()
    for solve in (
        lambda x: kmtorch.deconvolve(x, kernel),
        lambda x: kmtorch.deblur(x, **QUICK).image,
    ):
        assert agreement(solve(blurred * scale) / scale, solve(blurred)) > 55


def test_srgb_values_may_run_to_255():
    blurred, kernel = compressed()
    small, large = (
        kmtorch.deconvolve(blurred * s / blurred.max(), kernel, linear=True) for s in (1, 255)
    )
    assert agreement(large / 255, small) > 60


def test_a_given_kernel_size_is_the_one_fitted():
    blurred = shaken()[0][:, :64, :64]
    for solve in (
        lambda size: kmtorch.deblur(blurred, "fast", kernel_size=size),
        lambda size: kmtorch.nn.BlindDeblur(size, method="fast").solve(blurred),
    ):
        assert [solve(size).trace.kernel_size for size in (None, 21, 31)] == [13, 21, 31]
    steps = []
    kmtorch.deblur(blurred, kernel_size=31, rounds=1, callback=steps.append)
    assert steps[-1].kernel.shape == (31, 31)


def sky():
    stars = kmtorch.blur(
        simulate.star_field(192, seed=1), kmtorch.render(torch.tensor([[1.9]]), 19, "simple")
    )
    return simulate.add_noise(stars, photons=2e5, read_noise=2e-4).mean(0, keepdim=True)


ON_A_SKY = {
    "kernel_size": 11,
    "kernel_model": "free",
    "family": "scale",
    "components": 1,
    "latent_weight": 0.05,
    "latent_steps": 3,
    "kernel_weight": 100.0,
    "covariance_weight": 1e3,
    "coarsening": 2.5,
    "starts": 2,
    "rounds": 1,
    "optimizer": "cg",
    "last_pass": "tv",
    "last_steps": 2,
    "smoothing": 3.0,
    "noise": 0.05,
    "seed": 5,
    "linear": True,
    "latent.memory": 0.1,
    "kernel.family.softness": 0.5,
    "last_pass.edge_weight": 1.0,
    "restore.weight.gain": 9.0,
    "restore.lights": None,
    "judge.terms.fit.bias": -9.0,
    "search.margin": 0.0,
    "star_fields.last_pass.steps": 3,
}


@pytest.mark.brief
def test_a_setting_acts_on_a_star_field_or_is_named():
    blurred, own = sky(), flat_settings("mixture", {})
    plain = kmtorch.deblur(blurred)
    assert plain.trace.winner == "stars"
    flips = {name: not own[name] for name in ("halo", "whiten", "pyramid", "search", "exact")}
    for name, value in (ON_A_SKY | flips).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = kmtorch.deblur(blurred, **{name: value})
        named = any(str(warning.message).startswith(f"{name} is ignored") for warning in caught)
        # A free kernel has the mixture's pixels, so only the missing mixture shows it.
        assert named == (torch.equal(result.image, plain.image) and bool(result.mixture)), name


def test_only_the_star_field_of_a_batch_ignores_the_loops_settings(tmp_path, capsys):
    with pytest.warns(IgnoredSettingWarning, match="rounds is ignored on a star field"):
        result = kmtorch.deblur(
            torch.stack([observed("camera", SPOT, 192)[0], sky()]), "fast", rounds=1
        )
    assert [list(trace.ignored) for trace in result.trace] == [[], ["rounds"]]
    io.write(tmp_path / "sky.tif", sky())
    assert run("deblur", tmp_path / "sky.tif", "-o", tmp_path / "out", "--kernel-weight", 9) == 0
    assert "sky.tif: --kernel-weight is ignored on a star field" in capsys.readouterr().err


def test_a_true_kernel_restores_text_nearly_to_its_noise():
    """A fade for sharper objects once took such pages for one, and gave back the blurred image."""
    sharp, kernel = simulate.text_page(192), simulate.shake_kernels(1, 21, seed=2)[0]
    blurred = simulate.add_noise(kmtorch.blur(sharp, kernel), photons=None, read_noise=0.005)
    again = kmtorch.blur(kmtorch.deconvolve(blurred, kernel), kernel)
    assert (again - blurred)[..., 20:-20, 20:-20].std() < 2 * 0.005


@needs_data
def test_a_true_kernel_restores_small_print():
    with (DATA / "lai/pairs.csv").open() as file:
        row = next(r for r in csv.DictReader(file) if r["name"] == "text_02_kernel_01")
    blurred, sharp = (io.read(DATA / "lai" / row[key]).pixels[0] for key in ("blurred", "sharp"))
    image = kmtorch.deconvolve(blurred, np.load(DATA / "lai" / row["kernel"]))
    assert metrics.psnr(image.clamp(0, 1), sharp, aligned=True) > 25.5


@pytest.mark.parametrize("method", ["mixture", "fast"])
@pytest.mark.parametrize(
    "adapted",
    [
        lambda method: methods.for_burst(method, warped=False),
        lambda method: methods.for_burst(method, warped=True),
        lambda method: methods.for_mosaic(method, tiles=9),
    ],
)
def test_a_setting_that_is_given_at_its_default_holds_for_bursts_and_shared_fits(method, adapted):
    usual = methods.METHODS[method]
    changed = [
        name for name, link in LINKS.items() if link.read(adapted(usual)) != link.read(usual)
    ]
    assert changed or method == "fast"
    for name in set(changed) - {"varying", "linear"}:  # those act before a shared fit, or after it
        value = LINKS[name].read(usual)
        assert LINKS[name].read(adapted(configure(method, {name: value}).method)) == value, name
