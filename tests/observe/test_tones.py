"""A camera's file is deblurred in linear light."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms, PngImagePlugin

import kmtorch
from kmtorch import io, simulate
from kmtorch.cli import main
from kmtorch.io.transfer import holds_display_values
from kmtorch.observe.preparation import Preparation
from kmtorch.observe.scene import Region
from tests.helpers import gain, photograph

KERNEL = simulate.shake_kernels(1, 11, seed=4)[0]


def recorded(seed, **options):
    scene = simulate.dead_leaves(160, seed) ** 1.5
    return simulate.Instrument(**options)(scene, KERNEL, seed=seed), scene


def test_a_cameras_images_gain_by_it_under_their_kernel():
    cases = [recorded(seed, srgb=True, bayer="RGGB", jpeg=92) for seed in range(5)]
    light, shown = (
        np.mean([gain(kmtorch.deconvolve(x, KERNEL, linear=flag), x, sharp) for x, sharp in cases])
        for flag in (True, False)
    )
    assert light > shown + 1.5


def test_only_decoded_light_is_fitted_on_at_a_power():
    light = simulate.dead_leaves(96).mean(0).expand(1, 1, 1, -1, -1)
    prepare = Preparation(hot_pixels=None, highlights=None)
    fitted = torch.cat(
        [prepare.observe(light, None, 15, False, on).roi.frames for on in (True, False)]
    )
    for found, power in zip(fitted, (Region.exponent, 1), strict=True):
        assert np.corrcoef(found.flatten(), light[0].flatten() ** power)[0, 1] > 0.9999
    assert np.corrcoef(*fitted.flatten(1))[0, 1] < 0.9995


def test_a_sharp_jpeg_comes_back_to_the_last_bit():
    image = simulate.Instrument(srgb=True, jpeg=85)(photograph("astronaut", 200))
    result = kmtorch.deblur(image, linear=True)
    assert result.trace.linear
    assert result.status == "sharp"
    assert result.image.equal(image)


def chunk(kind, body):
    info = PngImagePlugin.PngInfo()
    info.add(kind, body)
    return {"pnginfo": info}


def from_camera():
    exif = Image.Exif()
    exif[0x010F] = "Maker"
    return {"exif": exif.tobytes()}


SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
CURVE = SRGB.index(b"para")
FLAT = SRGB[:CURVE] + b"curv" + bytes(8) + SRGB[CURVE + 12 :]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, None),
        (chunk(b"gAMA", (45455).to_bytes(4)), None),
        (chunk(b"gAMA", (100000).to_bytes(4)), False),
        (chunk(b"sRGB", b"\0"), True),
        ({"icc_profile": SRGB}, True),
        ({"icc_profile": FLAT}, False),
        (from_camera(), True),
    ],
)
def test_the_tags_tell(tmp_path, options, expected):
    Image.new("RGB", (8, 8)).save(tmp_path / "a.png", **options)
    assert holds_display_values(io.read(tmp_path / "a.png")) is expected


@pytest.mark.parametrize(("flags", "alike"), [([], False), (["--no-linear"], True)])
def test_the_command_follows_each_files_tags_unless_told(tmp_path, flags, alike):
    pixels = (recorded(0, srgb=True)[0] * 255).round().byte().permute(1, 2, 0).numpy()
    (folder := tmp_path / "in").mkdir()
    Image.fromarray(pixels).save(folder / "plain.png")
    Image.fromarray(pixels).save(folder / "tagged.png", icc_profile=SRGB)
    np.save(tmp_path / "k.npy", KERNEL.numpy())
    words = ["deblur", folder, "-o", tmp_path / "out", "--kernel", tmp_path / "k.npy", *flags]
    assert main(list(map(str, words))) == 0
    plain, tagged = (io.read(tmp_path / "out" / f"{n}.png").pixels for n in ("plain", "tagged"))
    assert ((plain - tagged).abs().mean() < 1e-4) == alike


def test_a_sweep_follows_each_files_tags(tmp_path):
    blurred, sharp = (
        (x * 255).round().byte().permute(1, 2, 0).numpy() for x in recorded(0, srgb=True)
    )
    for role, pixels in (("blurred", blurred), ("sharp", sharp)):
        (tmp_path / role).mkdir()
        Image.fromarray(pixels).save(tmp_path / role / "plain.png")
        Image.fromarray(pixels).save(tmp_path / role / "tagged.png", icc_profile=SRGB)
    spec = {"sets": [tmp_path], "methods": ["fast"], "grid": {"linear": ["auto", True, False]}}
    psnr = {(r["name"], r["linear"]): r["psnr"] for r in kmtorch.sweep(spec, tmp_path / "run")}
    assert psnr["tagged", "auto"] == pytest.approx(psnr["plain", True], abs=0.02)
    assert psnr["plain", "auto"] == pytest.approx(psnr["tagged", False], abs=0.02)
    assert abs(psnr["plain", True] - psnr["plain", False]) > 0.2


def test_shadows_do_not_ring_in_linear_light():
    cases = [recorded(seed, srgb=True, bayer="RGGB", sharpening=0.6, jpeg=85) for seed in range(4)]
    blurred = torch.stack([case[0] for case in cases])

    def mean_gain(**settings):
        images = kmtorch.deconvolve(blurred, KERNEL, linear=True, **settings)
        return np.mean([gain(image, *case) for image, case in zip(images, cases, strict=True)])

    assert mean_gain() > mean_gain(**{"last_pass.floor": None}) + 0.1
