"""One blur for many images, and its measurement."""

import json
import math
from functools import cache

import numpy as np
import pytest
import tifffile
import torch

import kmtorch
from kmtorch import io, simulate
from kmtorch.config.methods import MIXTURE
from kmtorch.io.pixel_sizes import PixelSize
from kmtorch.shared import intervals, mosaic, tiles
from kmtorch.shared.survey import Survey
from tests.helpers import FAST, QUICK, fits, gain, names, rand, run

LONG, SHORT, ANGLE = 2.0, 1.2, 0.5
FWHM = math.sqrt(8 * math.log(2))


def gaussian(long=LONG, short=SHORT, angle=ANGLE):
    y, x = np.mgrid[7:-8:-1, -7:8]
    turned = (x + 1j * y) * np.exp(-1j * angle)
    kernel = np.exp(-((turned.real / long) ** 2 + (turned.imag / short) ** 2) / 2)
    return torch.tensor(kernel / kernel.sum()).float()


@cache
def scenes(count=6, side=80):
    return torch.stack([simulate.dead_leaves(side, n).mean(0, keepdim=True) for n in range(count)])


def through(kernel, sharp, noise=0.004, **options):
    blurred = kmtorch.blur(sharp, kernel, **options)
    return simulate.add_noise(blurred, photons=None, read_noise=noise)


@cache
def calibration():
    return kmtorch.calibrate(through(gaussian(), scenes()), **QUICK)


def test_images_of_any_size_scale_and_noise_get_one_kernel_and_gain():
    kernel = simulate.shake_kernels(1, 7, size=15, seed=1)[0]
    sharp = [image[:, : 80 - 4 * n] for n, image in enumerate(scenes())]
    blurred = [through(kernel, image, 0.003 * (1 + n % 3)) for n, image in enumerate(sharp)]
    given = [image * 10.0**n + n for n, image in enumerate(blurred)]
    results = kmtorch.deblur(given, shared=True, **QUICK)
    assert all(torch.equal(result.kernel, results[0].kernel) for result in results)
    assert kmtorch.metrics.kernel_similarity(results[0].kernel, kernel) > 0.9
    for n, result in enumerate(results):
        assert gain((result.image - n) / 10.0**n, blurred[n], sharp[n]) > 3
        assert result.left_out == {} and "all images" in repr(result.trace)


def test_an_image_with_another_blur_or_no_structure_is_named_and_not_harmed():
    images, sharp = through(gaussian(), scenes(9)), scenes(9)
    trail = torch.zeros(15, 15).index_fill(1, torch.tensor([7]), 1 / 15)
    images[1], images[4] = through(torch.ones(1, 1), sharp[1]), through(trail, sharp[4])
    images[6] = 0.5
    with pytest.warns(UserWarning, match="image 1, since it has another blur.*image 6, since"):
        result = kmtorch.deblur(images, shared=True, **QUICK)
    assert list(result.left_out) == [1, 4, 6] and "structure" in result.left_out[6]
    assert torch.equal(result.image[[1, 6]], images[[1, 6]])
    assert kmtorch.metrics.kernel_similarity(result.kernel[0], gaussian()) > 0.98
    assert not torch.equal(result.kernel[4], result.kernel[0])
    assert result[4].trace.left_out == result.left_out[4]


def test_the_order_of_the_images_changes_nothing():
    images = through(gaussian(), scenes(4))
    first, second = (
        kmtorch.deblur(x, "fast", shared=True, **QUICK) for x in (images, images.flip(0))
    )
    assert (first.kernel - second.kernel).norm() < 0.01 * first.kernel.norm()


def test_channels_get_their_own_shared_kernels():
    kernels = torch.stack([gaussian(s, s) for s in (1.2, 1.6, 2.2)])
    images = through(kernels, scenes().expand(-1, 3, -1, -1), per_channel=True)
    result = kmtorch.deblur(images, "fast", shared=True, per_channel=True, **QUICK)
    assert result.kernel.shape[:2] == (6, 3) and torch.equal(result.kernel[0], result.kernel[5])
    widths = [float(kmtorch.kernels.shapes.gyration(kernel)) for kernel in result.kernel[0]]
    assert widths[0] + 0.2 < widths[1] < widths[2] - 0.2
    with pytest.raises(ValueError, match="same channels"):
        kmtorch.deblur([images[0], images[1, :1]], "fast", shared=True, per_channel=True)


def test_a_field_is_shared():
    field, sharp = simulate.varying_field("tilt", (160, 160), 9), scenes(3, 160)
    images = through(field, sharp)
    result = kmtorch.deblur(images, "fast", shared=True, varying=True, kernel_size=13)
    found = [own.grid(2, 2) for own in result.field]
    assert torch.equal(found[0], found[2]) and not torch.equal(found[0][0, 0], found[0][1, 1])
    one = kmtorch.deblur(images, "fast", shared=True, kernel_size=13)
    assert gain(result.image[0], images[0], sharp[0]) > gain(one.image[0], images[0], sharp[0])
    with pytest.raises(ValueError, match="one size"):
        kmtorch.deblur([images[0], images[1, :, 8:]], "fast", shared=True, varying=True)


def test_star_fields_share_the_kernel_of_their_stars():
    sharp = torch.stack([simulate.star_field(96, seed).mean(0, True) for seed in range(3)])
    result = kmtorch.deblur(through(gaussian(), sharp, 1e-4), shared=True)
    assert result.trace[0].winner == "stars" and result.left_out == {}
    assert kmtorch.metrics.kernel_similarity(result.kernel[1], gaussian()) > 0.98


@pytest.mark.parametrize("method", ["fast", "mixture"])
def test_a_layer_shares_a_kernel_whose_gradient_reaches_every_image(method):
    images = through(gaussian(), scenes(3, 48)).requires_grad_()
    options = {"search": False, "rounds": 2} if method == "mixture" else {}
    result = kmtorch.nn.BlindDeblur(9, method=method, shared=True, **options).solve(images)
    assert torch.equal(result.kernel[0], result.kernel[2])
    assert kmtorch.metrics.kernel_similarity(result.kernel[0].detach(), gaussian()) > 0.9
    result.image[0].square().sum().backward()
    assert images.grad.isfinite().all() and (images.grad.flatten(1).norm(dim=1) > 0).all()


def test_a_mosaic_holds_every_pixel_once_with_gaps_between():
    planes = [rand(1, 20 + 7 * n % 5, 30 - 3 * n, seed=n) + n for n in range(7)]
    whole = mosaic.laid_out(planes, torch.nan)
    kept = whole[whole.isfinite()].sort().values
    assert torch.equal(kept, torch.cat([plane.flatten() for plane in planes]).sort().values)
    assert all(whole.floor().diff(dim=dim).nan_to_num().abs().max() == 0 for dim in (1, 2))


def test_a_survey_keeps_a_bounded_choice_of_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "PIXELS", 3 * 80**2)
    survey, images = Survey(MIXTURE), through(gaussian(), scenes())
    faint = 0.5 + 0.01 * (images - 0.5) + 0.004 * torch.randn_like(images)
    for batch in (faint, images, faint):
        survey.add(batch[:, None], MIXTURE, None)
    assert len(survey.tiles) == 3 and all(6 <= tile.image < 12 for tile in survey.tiles)
    assert all(t.pixels.untyped_storage().nbytes() == t.pixels.nbytes for t in survey.tiles)


def test_a_calibration_holds_a_gaussians_known_figures():
    found, cos, sin = calibration(), math.cos(ANGLE), math.sin(ANGLE)
    along = math.hypot(LONG * cos, SHORT * sin), math.hypot(LONG * sin, SHORT * cos)
    true = {"fwhm": FWHM * math.sqrt(LONG * SHORT), "ellipticity": 1 - SHORT / LONG, "angle": ANGLE}
    true |= {"fwhm_x": FWHM * along[0], "fwhm_y": FWHM * along[1]}
    for name, value in true.items():
        own = getattr(found, name)
        assert own.low < value < own.high and own.high - own.low < 0.7 * value, name
    assert found.fwhm.value == pytest.approx(true["fwhm"], rel=0.1)
    assert found.fwhm.value == pytest.approx(float(found.mixture.fwhm))
    mtf = (-2 * (math.pi * torch.tensor(along)[:, None] * found.frequencies).square()).exp()
    assert (found.mtf.low <= mtf + 1e-5).all() and (mtf <= found.mtf.high + 1e-5).all()
    assert torch.allclose(found.system_mtf.value[:, -1], found.mtf.value[:, -1] * 2 / math.pi)
    assert found.used == tuple(range(6)) and found.physical == {}


def test_a_fast_calibration_is_as_smooth_as_its_gaussian():
    found = kmtorch.calibrate(through(gaussian(), scenes(4, 64)), "fast")
    assert found.mixture.active <= 2
    assert found.fwhm.value == pytest.approx(FWHM * math.sqrt(LONG * SHORT), rel=0.15)


def test_fewer_scenes_and_groups_that_disagree_widen_an_interval():
    def width(groups, count):
        own = intervals.intervals(calibration().mixture, groups, count)["fwhm"]
        return own.high - own.low

    others = [kmtorch.fit_mixture(gaussian(s, s), components=1) for s in (1.0, 2.2, 2.4)]
    assert width([], 1) > 1.7 * width([], 12) and width(others, 12) > 2 * width([], 12)


def test_too_little_structure_is_refused():
    stripes = (torch.arange(64) // 9 % 2).expand(2, 1, 64, 64) + 0.01 * rand(2, 1, 64, 64)
    for images in (stripes, rand(3, 1, 64, 64)):
        with pytest.raises(ValueError, match="too little structure"):
            kmtorch.calibrate(images)
    with pytest.raises(ValueError, match="one mixture for the whole frame"):
        kmtorch.calibrate(scenes(), per_channel=True)


@pytest.mark.parametrize("name", ["psf.json", "psf.tif", "psf.fits", "psf.npy"])
def test_a_saved_psf_reads_back_and_replaces_nothing(name, tmp_path):
    found = kmtorch.Calibration(**vars(calibration()) | {"pixel_size": PixelSize(2, 2, "arcsec")})
    found.save(path := tmp_path / name)
    kernel = io.read_kernel(path)
    if name == "psf.json":
        stored = json.loads(path.read_bytes())["calibration"]
        assert (stored["version"], stored["fwhm"]["high"]) == (1, found.fwhm.high)
        kernel = kernel.render()
    if name == "psf.fits":
        assert fits.getheader(path)["PIXSCALE"] == 2
    assert torch.allclose(kernel, found.mixture.render(), atol=1e-6)
    with pytest.raises(io.FileError, match="exists"):
        found.save(path)


def test_the_commands_measure_in_microns_name_the_odd_file_and_restore(tmp_path, capsys):
    images, folder = through(gaussian(), scenes(7)), tmp_path / "in"
    images[3] = through(torch.ones(1, 1), scenes(7)[3])
    folder.mkdir()
    for n, image in enumerate(images):
        size = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
        tifffile.imwrite(folder / f"{n}.ome.tif", image[0].numpy(), metadata=size)
    outputs = (
        "-o",
        tmp_path / "psf.json",
        "-o",
        tmp_path / "psf.tif",
        "--plot",
        tmp_path / "psf.png",
    )
    assert run("calibrate", folder, *outputs, *FAST) == 0
    shown, said = capsys.readouterr()
    assert "3.ome.tif: left out of the fit, since it has another blur" in said
    microns = next(line for line in shown.splitlines() if line.endswith("µm"))
    assert float(microns.split()[1]) == pytest.approx(0.5 * FWHM * (LONG * SHORT) ** 0.5, rel=0.15)
    assert io.read(tmp_path / "psf.tif")._metadata.pixel_size == (0.5, 0.5, "µm")
    assert io.read(tmp_path / "psf.png").pixels.shape[-1] > 500
    assert run("calibrate", folder, *outputs) == 1 and "exists" in capsys.readouterr().err

    assert run("deblur", folder, "-o", tmp_path / "a", "--kernel", tmp_path / "psf.json") == 0
    assert run("deblur", folder, "-o", tmp_path / "b", "--shared", *FAST) == 0
    assert "3.ome.tif: left out of the shared fit" in capsys.readouterr().err
    for out in (tmp_path / "a", tmp_path / "b"):
        assert len(names(out)) == 7
        assert gain(io.read(out / "0.ome.tif").pixels[0], images[0], scenes(7)[0]) > 2
    assert torch.equal(io.read(tmp_path / "b" / "3.ome.tif").pixels[0], images[3])
