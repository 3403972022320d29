"""Every form is written and checked with its own library, never with kmtorch's other half."""

import sys

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from kmtorch import io
from tests.helpers import content, fits, imagecodecs, noise, rewritten, wcs

pytestmark = pytest.mark.filterwarnings("ignore::kmtorch.io.FileWarning")
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_depths_and_alpha(tmp_path, dtype, channels):
    stored, path = noise(9, 11, channels, dtype=dtype), tmp_path / "a.PNG"
    path.write_bytes(imagecodecs.png_encode(stored))
    picture, target = rewritten(path)
    np.testing.assert_allclose(content(picture), stored[..., : 1 if channels < 3 else 3], atol=0.01)
    np.testing.assert_array_equal(imagecodecs.png_decode(target.read_bytes()), stored.squeeze())


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_palettes_become_colours(tmp_path, suffix):
    image = Image.fromarray(noise(9, 11, 3)).quantize(16)
    image.save(tmp_path / f"a.{suffix}")
    picture, _ = rewritten(tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(
        picture.pixels[0].permute(1, 2, 0) * 255, image.convert("RGB"), atol=1
    )


def test_keyed_transparency_becomes_alpha(tmp_path):
    Image.fromarray(noise(9, 11, 3)).quantize(4).save(tmp_path / "a.png", transparency=2)
    target = rewritten(tmp_path / "a.png")[1]
    np.testing.assert_array_equal(
        Image.open(target), Image.open(tmp_path / "a.png").convert("RGBA")
    )


@pytest.mark.parametrize("name", ["a.webp", "a.bmp", "a.tif"])
def test_alpha_crosses_formats_untouched(tmp_path, name):
    Image.fromarray(stored := noise(9, 11, 4)).save(tmp_path / "a.png")
    again = rewritten(rewritten(tmp_path / "a.png", name)[1])[1]
    np.testing.assert_array_equal(Image.open(again), stored)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once_and_metadata_is_kept(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274], exif[271] = orientation, "Maker"
    exif.get_ifd(0x8769)[0x829A] = 0.5
    smooth = Image.fromarray(noise(3, 4, 3)).resize((64, 48), Image.BICUBIC)
    smooth.save(path, exif=exif, icc_profile=ICC)
    shown, (picture, target) = np.array(ImageOps.exif_transpose(Image.open(path))), rewritten(path)
    np.testing.assert_allclose(content(picture), shown, atol=0.01)
    result = Image.open(target)
    assert np.abs(np.array(ImageOps.exif_transpose(result), float) - shown).mean() < 1
    assert result.info["icc_profile"] == ICC
    assert (result.getexif()[271], result.getexif().get_ifd(0x8769)[0x829A]) == ("Maker", 0.5)


def test_png_text_and_resolution_are_kept(tmp_path):
    (text := PngImagePlugin.PngInfo()).add_text("Target", "M31")
    Image.fromarray(noise(9, 9)).save(tmp_path / "a.png", pnginfo=text, dpi=(254, 254))
    info = Image.open(rewritten(tmp_path / "a.png")[1]).info
    assert (info["Target"], info["dpi"]) == ("M31", (254, 254))


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_cmyk(tmp_path, suffix):
    Image.new("CMYK", (16, 16), (10, 90, 200, 40)).save(tmp_path / f"a.{suffix}")
    result = Image.open(rewritten(tmp_path / f"a.{suffix}")[1])
    assert result.mode == "CMYK"
    np.testing.assert_allclose(result.getpixel((3, 3)), (10, 90, 200, 40), atol=2)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    ("shape", "options", "pages"),
    [
        ((9, 11), {"byteorder": ">"}, (1, 1)),
        ((9, 11, 3), {"photometric": "rgb", "compression": "lzw"}, (1, 3)),
        (
            (3, 9, 11),
            {"photometric": "rgb", "planarconfig": "separate", "compression": "zlib"},
            (1, 3),
        ),
        (
            (9, 11, 6),
            {"photometric": "minisblack", "planarconfig": "contig", "tile": (16, 16)},
            (1, 6),
        ),
        ((9, 11, 4), {"photometric": "rgb", "extrasamples": ["unassalpha"]}, (1, 3)),
        ((5, 9, 11), {"photometric": "minisblack", "bigtiff": True}, (5, 1)),
    ],
)
def test_tiff_forms(tmp_path, dtype, shape, options, pages):
    tifffile.imwrite(path := tmp_path / "a.tiff", stored := noise(*shape, dtype=dtype), **options)
    picture, target = rewritten(path)
    assert picture.pixels.shape == (*pages, 9, 11)
    np.testing.assert_array_equal(tifffile.imread(target), stored, strict=True)
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(target) as after:
        assert before.byteorder == after.byteorder
        for key in ("compression", "planarconfig", "photometric", "extrasamples"):
            assert getattr(before.pages[0], key) == getattr(after.pages[0], key)


def test_geotiff_tags_and_no_data(tmp_path):
    stored = noise(9, 11, dtype="u2") % 4095 + 1
    stored[2:4, 3] = 0
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
        (34737, "s", 0, "WGS 84|"),
        (42113, "s", 0, "0"),
    ]
    tifffile.imwrite(
        tmp_path / "a.tif",
        stored,
        extratags=tags,
        byteorder=">",
        description="Zone 33",
        iccprofile=ICC,
    )
    picture, target = rewritten(tmp_path / "a.tif", change=lambda pixels: pixels - 1)
    np.testing.assert_array_equal(picture.pixels[0, 0].isnan(), stored == 0)
    np.testing.assert_array_equal(tifffile.imread(target), stored > 0)
    with tifffile.TiffFile(target) as file:
        assert [file.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]
        assert (file.pages[0].description, file.pages[0].iccprofile) == ("Zone 33", ICC)


def test_a_turned_tiff_goes_back_as_it_was_stored(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", stored := noise(9, 11), extratags=[(274, "H", 1, 6)])
    picture, target = rewritten(tmp_path / "a.tif")
    np.testing.assert_allclose(content(picture)[..., 0], np.rot90(stored, -1), atol=0.01)
    np.testing.assert_array_equal(tifffile.imread(target), stored)


@pytest.mark.parametrize("name", ["a.fits", "a.FIT", "a.fts", "a.fits.gz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"])
def test_fits_depths(tmp_path, name, dtype):
    fits.writeto(tmp_path / name, stored := noise(2, 9, 11, dtype=dtype), checksum=True)
    picture, target = rewritten(tmp_path / name)
    np.testing.assert_allclose(content(picture)[..., 0], stored[0], rtol=1e-6)
    with fits.open(target) as units:
        assert units[0].verify_checksum() == 1
        assert units[0].data.dtype.name == stored.dtype.name
        np.testing.assert_array_equal(units[0].data, stored)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("depth", [None, "float32"])
def test_fits_extensions_header_and_wcs(tmp_path, kind, depth):
    sky, stored = wcs.WCS(naxis=2), noise(9, 11, dtype="u2")
    sky.wcs.ctype, sky.wcs.crval = ["RA---TAN", "DEC--TAN"], [10.7, 41.3]
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.5])])
    primary = fits.PrimaryHDU(header=fits.Header({"OBJECT": "M31"}))
    others = [table, fits.ImageHDU(stored // 2, name="DQ")]
    fits.HDUList([primary, kind(stored, sky.to_header(), name="SCI"), *others]).writeto(
        tmp_path / "a.fits"
    )
    with fits.open(rewritten(tmp_path / "a.fits", depth=depth)[1]) as units:
        np.testing.assert_allclose(units["SCI"].data, stored, atol=0.01)
        assert units[0].header["OBJECT"] == "M31"
        assert wcs.WCS(units["SCI"].header).wcs.crval.tolist() == [10.7, 41.3]
        assert "kmtorch" in str(units["SCI"].header["HISTORY"])
        assert units[2].data["x"][0] == 1.5
        np.testing.assert_array_equal(units["DQ"].data, stored // 2)
        assert depth is None or "BZERO" not in units["SCI"].header


def test_scaled_fits_integers_widen_their_scale_and_keep_blanks(tmp_path):
    unit = fits.PrimaryHDU(noise(9, 11, dtype="i2"))
    unit.data[0, 0] = -32768
    unit.header.update(BSCALE=0.5, BZERO=100.0, BLANK=-32768)
    unit.writeto(tmp_path / "a.fits")
    target = rewritten(tmp_path / "a.fits", change=lambda pixels: 3 * pixels)[1]
    assert fits.getheader(target)["BITPIX"] == 16
    np.testing.assert_allclose(fits.getdata(target), 3 * fits.getdata(tmp_path / "a.fits"), atol=1)
    assert np.isnan(fits.getdata(target)[0, 0])


def test_fits_without_astropy_says_what_to_install(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", noise(9, 9))
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(io.FileError, match=r"a\.fits.*pip install"):
        io.read(tmp_path / "a.fits")


@pytest.mark.parametrize(
    "suffix",
    [
        "png",
        "jfif",
        "webp",
        "bmp",
        "tif",
        "fits",
        "fits.gz",
        "fits.fz",
        "avif",
        "jp2",
        "pgm",
        "npy",
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_damaged_and_oversized_files_are_refused(tmp_path, suffix):
    io.write(path := tmp_path / f"a.{suffix}", torch.rand(4 if suffix == "tif" else 1, 1, 64, 64))
    with pytest.raises(io.FileError, match="over the limit of [14],000"):
        io.read(path, max_pixels=1000)
    data = path.read_bytes()
    for damaged, cause in (
        (data[: len(data) // 2], ""),
        (b"", "empty"),
        (b"hello there", "not an image"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(io.FileError, match=rf"a\.{suffix}: .*{cause}"):
            io.read(path)


def test_writing_refuses_to_lose_anything(tmp_path):
    io.write(tmp_path / "a.png", torch.rand(9, 9))
    for name, pixels, cause in (
        ("a.png", (9, 9), "exists"),
        ("b.png", (2, 1, 9, 9), "pages"),
        ("b.jpg", (5, 9, 9), "bands"),
    ):
        with pytest.raises(io.FileError, match=cause):
            io.write(tmp_path / name, torch.rand(pixels))
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


def test_kernel_files(tmp_path):
    kernel = noise(4, 6)
    np.save(tmp_path / "k.npy", kernel.astype(">f8"))
    Image.fromarray(kernel).save(tmp_path / "k.png")
    fits.writeto(tmp_path / "k.fits", kernel * 1e-17)
    for suffix in ("npy", "png", "fits"):
        np.testing.assert_allclose(
            io.read_kernel(tmp_path / f"k.{suffix}"), kernel / kernel.sum(), atol=1e-7
        )
    np.save(tmp_path / "k.npy", np.array([{}], object))
    with pytest.raises(io.FileError, match="pickle"):
        io.read_kernel(tmp_path / "k.npy")
