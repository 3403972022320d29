"""A kernel for each channel, colour fringes, and kernel files."""

import math
import random

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import kmtorch
from experiments.drawn_sky import Moffat, expose
from experiments.per_channel import gain, lens
from kmtorch import io, simulate
from tests.helpers import QUICK, fits, photograph, rand, run


def fringed(seed):
    sharp, kernels = photograph("astronaut", 128, 40 + 70 * seed, 150), lens(random.Random(seed))
    blurred = kmtorch.blur(sharp, kernels, per_channel=True)
    return simulate.add_noise(blurred, photons=None, seed=seed), sharp, kernels


def centroids(kernels):
    found = np.array([ndimage.center_of_mass(np.asarray(kernel)) for kernel in kernels])
    return found - found.mean(0)


def test_each_channel_is_convolved_with_its_own_kernel(device):
    image, kernels = rand(2, 3, 20, 24).float(), rand(2, 3, 5, 7).float()
    blurred = kmtorch.blur(image.to(device), kernels, per_channel=True).cpu()
    for index in np.ndindex(2, 3):
        assert np.allclose(
            blurred[index], ndimage.convolve(image[index], kernels[index]), atol=1e-4
        )


def test_blind_channels_get_their_own_kernels_and_come_out_aligned():
    blurred, sharp, kernels = map(torch.stack, zip(*map(fringed, range(4)), strict=True))
    result = kmtorch.deblur(blurred, per_channel=True, **QUICK)
    assert result.kernel.shape == (4, 3, 15, 15)
    assert torch.allclose(result.mixture.render(), result.kernel, atol=1e-4)
    offsets = [centroids(a) - centroids(b) for a, b in zip(result.kernel, kernels, strict=True)]
    assert np.abs(offsets).mean() < 0.15
    widths = torch.stack([result.mixture.fwhm.log(), -kernels.amax((2, 3)).log()])
    assert (widths - widths.mean(2, keepdim=True)).flatten(1).corrcoef()[0, 1] > 0.8
    known = kmtorch.deconvolve(blurred, kernels, per_channel=True)
    assert gain(result.image, blurred, sharp) > 0.55 * gain(known, blurred, sharp) > 2


def test_fringes_on_sharp_images_are_removed_and_a_clean_one_is_left():
    places = (
        ("astronaut", 60, 150),
        ("astronaut", 250, 50),
        ("astronaut", 330, 330),
        ("chelsea", 80, 120),
    )
    sharp = torch.stack([photograph(name, 128, top, left) for name, top, left in places])
    moved = torch.stack([sharp[:, 0].roll(1, 2), sharp[:, 1], sharp[:, 2].roll(-1, 2)], 1)
    result = kmtorch.deblur(torch.cat([moved, sharp[1:2]]), per_channel=True, **QUICK)
    assert np.mean(list(map(gain, result.image, moved, sharp))) > 2
    assert result.status[-1] == "sharp"
    assert torch.equal(result.image[-1], sharp[1])


def test_bands_that_are_inverted_or_empty_do_no_harm():
    grey, kernel = photograph("astronaut", 128, 60, 150).mean(0), Moffat().kernel(15)
    bands = torch.stack([grey, 0.8 * grey, 1 - 0.5 * grey, torch.zeros_like(grey)])
    blurred = simulate.add_noise(kmtorch.blur(bands, kernel), photons=None)
    kernels = kmtorch.deblur(blurred, per_channel=True, **QUICK).kernel
    assert min(kmtorch.metrics.kernel_similarity(k, kernels[0]) for k in kernels) > 0.95


@pytest.mark.parametrize(
    "settings", [{"method": "fast"}, {"method": "pan2016"}, {"method": "paper"}]
)
def test_every_kind_of_method_takes_it(settings):
    blurred = fringed(0)[0]
    for image in (blurred, blurred[:1]):
        result = kmtorch.deblur(image, per_channel=True, rounds=1, **QUICK, **settings)
        assert result.kernel.shape == (len(image), 15, 15)
        assert result.image.isfinite().all()


def test_a_burst_has_a_kernel_for_each_frame_and_channel():
    blurred, sharp, _ = fringed(1)
    frames = torch.stack([simulate.add_noise(blurred, seed=n) for n in range(3)] + [0 * blurred])
    result = kmtorch.deblur_frames(frames, "fast", per_channel=True, **QUICK)
    assert result.kernel.shape == (4, 3, 15, 15) == result.mixture.render().shape
    assert (result.kernel[3, :, 7, 7] == 1).all()
    assert gain(result.image, blurred, sharp) > 1


def test_dispersed_stars_are_gathered():
    field = expose(0)
    planes = [ndimage.shift(field.counts, (down, 0), mode="nearest") for down in (-1.2, 0, 1.2)]
    result = kmtorch.deblur(np.dstack(planes), per_channel=True)
    assert centroids(result.kernel)[:, 0] == pytest.approx([-1.2, 0, 1.2], abs=0.15)


def test_a_shape_with_two_meanings_keeps_each_and_warns(recwarn):
    blurred, _, kernels = fringed(0)
    layer, field = kmtorch.nn.Deconvolve(), kmtorch.Field.from_kernels(kernels[None], (128, 128))
    as_grid, as_channels = kmtorch.blur(blurred, field), layer(blurred, kernels, per_channel=True)
    assert not recwarn
    with pytest.warns(UserWarning, match="taken as a grid"):
        assert torch.equal(kmtorch.blur(blurred, kernels[None]), as_grid)
    with pytest.warns(UserWarning, match="taken as a grid"):
        kmtorch.deconvolve(blurred, kernels[None], last_steps=1)
    with pytest.warns(UserWarning, match="taken as one for each channel"):
        assert torch.equal(layer(blurred, kernels[None]), as_channels)
    with pytest.raises(ValueError, match="per_channel"):
        kmtorch.deconvolve(blurred, kernels)


def test_a_colour_kernel_file_is_three_kernels(tmp_path, capsys):
    blurred, _, kernels = fringed(2)
    io.write(tmp_path / "a.tif", blurred)
    io.write(tmp_path / "k.tif", kernels)
    assert (
        run("deblur", tmp_path / "a.tif", "--kernel", tmp_path / "k.tif", "-o", tmp_path / "b.tif")
        == 0
    )
    own = kmtorch.deconvolve(blurred, kernels, per_channel=True)
    assert torch.allclose(io.read(tmp_path / "b.tif").pixels[0], own, atol=1e-3)
    assert torch.allclose(io.read_kernel(tmp_path / "k.tif", per_channel=True), kernels, atol=1e-6)
    with pytest.warns(io.FileWarning, match="channels differ"):
        assert io.read_kernel(tmp_path / "k.tif").shape == (21, 21)
    io.write(tmp_path / "grey.tif", blurred[:1])
    assert (
        run(
            "deblur",
            tmp_path / "grey.tif",
            "--kernel",
            tmp_path / "k.tif",
            "-o",
            tmp_path / "c.tif",
        )
        == 0
    )
    assert "channels differ" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["npy", "json"])
def test_saved_channel_kernels_can_be_given_again(tmp_path, ending):
    blurred, sharp, _ = fringed(2)
    io.write(source := tmp_path / "a.tif", blurred)
    flags = "--per-channel", "--method", "fast", "--kernel-size", 15, "--save-kernel", "--compare"
    assert run("deblur", source, "-o", tmp_path / "b.tif", *flags) == 0
    saved = tmp_path / f"b.tif.kernel.{ending}"
    assert run("deblur", source, "-o", tmp_path / "c.tif", "--per-channel", "--kernel", saved) == 0
    assert gain(io.read(tmp_path / "c.tif").pixels[0], blurred, sharp) > 1


@pytest.mark.parametrize("finer", [4, 2.5, 0.7])
@pytest.mark.parametrize("kind", ["cd", "card", "imagej", "ome"])
def test_a_kernel_of_another_pixel_size_is_resampled(tmp_path, kind, finer):
    def write(name, pixels, size):
        pixels, path = (
            pixels.astype("float32"),
            tmp_path / f"{name}.{'fits' if kind[0] == 'c' else 'tif'}",
        )
        if kind == "cd":
            cos, sin = (size / 3600 * f(0.4) for f in (math.cos, math.sin))
            cards = {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}
            fits.writeto(
                path, pixels, fits.Header(cards | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
            )
        elif kind == "card":
            fits.writeto(path, pixels, fits.Header({"PIXELSCL": size}))
        elif kind == "imagej":
            tifffile.imwrite(
                path, pixels, imagej=True, resolution=(1 / size,) * 2, metadata={"unit": "um"}
            )
        else:
            tifffile.imwrite(
                path, pixels, ome=True, metadata={"PhysicalSizeX": size, "PhysicalSizeY": size}
            )
        return path

    image = io.read(write("image", np.zeros((40, 40)), 0.2))
    path = write("kernel", Moffat(5 * finer).kernel(round(30 * finer) | 1), 0.2 / finer)
    with pytest.warns(io.FileWarning, match="resampled"):
        kernel = io.read_kernel(path, like=image)
    true = Moffat(5).kernel(len(kernel))
    assert np.abs(kernel.numpy() - true).max() < 0.05 * true.max()
