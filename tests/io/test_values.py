"""What a stored number means, and which pixels count."""

import struct
import warnings

import numpy as np
import pytest
import skimage.color
import tifffile
import torch
from PIL import Image

import kmtorch
from kmtorch import io
from kmtorch.io import tiff_writing
from tests.helpers import (
    FAST,
    agreement,
    content,
    fits,
    fits_units,
    imagecodecs,
    noise,
    rewritten,
    run,
    shaken,
)

pytestmark = pytest.mark.filterwarnings("ignore::kmtorch.io.FileWarning")
RAMP = np.linspace(0, 1, 99).reshape(9, 11)


def smooth_colours():
    return Image.fromarray(noise(3, 4, 3) // 2 + 64).resize((64, 48), Image.BICUBIC)


def bare_tiff(path, data, width, height, tags):
    """One strip, by the specification. `tags` are short integers."""
    tags = {256: width, 257: height, 259: 1, 273: 8, 278: height, 279: len(data)} | tags
    entries = b"".join(struct.pack("<HHIHH", code, 3, 1, tags[code], 0) for code in sorted(tags))
    data += bytes(len(data) % 2)
    head = b"II*\0" + struct.pack("<I", 8 + len(data))
    path.write_bytes(head + data + struct.pack("<H", len(tags)) + entries + bytes(4))


@pytest.mark.parametrize("name", ["a.fits", "a.tif", "a.npy"])
@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("depth", ["uint16", "int16", "int32", "uint32", "float32"])
def test_counts_stay_counts(tmp_path, name, dtype, depth):
    fits.writeto(tmp_path / "a.fits", counts := (RAMP * 3000 + 100).round().astype(dtype))
    target = rewritten(tmp_path / "a.fits", name, depth=depth)[1]
    readers = {"a.fits": lambda p: fits_units(p)[0][1], "a.npy": np.load}
    found = readers.get(name, lambda p: imagecodecs.tiff_decode(p.read_bytes())[::-1])(target)
    np.testing.assert_allclose(found, counts, atol=0.01)


@pytest.mark.parametrize(
    "values", [RAMP * 1e-6, RAMP * 1e6, RAMP * 500 - 200], ids=["faint", "bright", "signed"]
)
def test_counts_that_do_not_fit_get_a_scale_or_a_message(tmp_path, values):
    fits.writeto(tmp_path / "a.fits", values)
    header, data = fits_units(rewritten(tmp_path / "a.fits", depth="uint16")[1])[0]
    assert header["BITPIX"] == 16
    np.testing.assert_allclose(data, values, atol=np.ptp(values) / 60000)
    for name in ("a.png", "a.jpg", "a.tif"):
        with pytest.warns(io.FileWarning, match="stretched"):
            target = rewritten(tmp_path / "a.fits", name, depth="uint8")[1]
        np.testing.assert_allclose(np.array(Image.open(target))[::-1] / 255, RAMP, atol=0.02)


def test_a_photographs_levels_are_rescaled(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", (RAMP * 65535).astype("u2"))
    with warnings.catch_warnings(action="error"):
        target = rewritten(tmp_path / "a.tif", "a.png", depth="uint8")[1]
    np.testing.assert_allclose(Image.open(target), RAMP * 255, atol=0.51)


@pytest.mark.parametrize("order", [None, "BOTTOM-UP", "TOP-DOWN"])
def test_fits_rows_count_from_the_bottom(tmp_path, order):
    fits.writeto(tmp_path / "a.fits", RAMP, fits.Header({"ROWORDER": order} if order else {}))
    shown = np.array(Image.open(target := rewritten(tmp_path / "a.fits", "a.png")[1]))
    np.testing.assert_allclose(
        shown / 65535, RAMP if order == "TOP-DOWN" else RAMP[::-1], atol=1e-4
    )
    np.testing.assert_array_equal(fits_units(rewritten(target, "b.fits")[1])[0][1], shown[::-1])


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4", "f8"])
def test_fpack_is_read_and_written_without_loss(tmp_path, dtype):
    stored = noise(9, 11, dtype=dtype)
    unit = fits.CompImageHDU(stored, compression_type="GZIP_1", quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(tmp_path / "a.fits.fz")
    plain = rewritten(tmp_path / "a.fits.fz", "b.fits")[1]
    np.testing.assert_array_equal(fits_units(plain)[1][1], stored)
    packed = rewritten(plain, "c.fits.fz")[1]
    assert b"ZIMAGE" in packed.read_bytes()
    np.testing.assert_array_equal(fits.getdata(packed), stored)


@pytest.mark.parametrize("bits", [1, 2, 4, 10, 12, 14])
@pytest.mark.parametrize("photometric", [0, 1])
def test_packed_bits_keep_their_brightness(tmp_path, bits, photometric):
    levels = np.rint(RAMP * (2**bits - 1)).astype("u2")
    rows = (levels[..., None] >> np.arange(bits)[::-1] & 1).reshape(9, -1).astype("u1")
    data = np.packbits(rows, 1).tobytes()
    bare_tiff(tmp_path / "a.tif", data, 11, 9, {258: bits, 262: photometric})
    picture, target = rewritten(tmp_path / "a.tif")
    light = levels / (2**bits - 1) if photometric else 1 - levels / (2**bits - 1)
    np.testing.assert_allclose(picture.pixels[0, 0], light, atol=1e-6)
    if bits > 8:
        if tiff_writing.can_pack():
            assert data in target.read_bytes()
        elif photometric:
            np.testing.assert_array_equal(Image.open(target), levels)
        floats = Image.open(rewritten(tmp_path / "a.tif", "f.tif", depth="float32")[1])
        np.testing.assert_allclose(floats, light * (2**bits - 1), atol=0.01)
    else:
        np.testing.assert_allclose(Image.open(target), light * 255, atol=0.51)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "jpeg"])
def test_ycbcr_becomes_rgb(tmp_path, compression):
    smooth_colours().convert("YCbCr").save(
        tmp_path / "a.tif",
        compression=compression,
        **({"quality": 98} if compression == "jpeg" else {}),
    )
    picture, target = rewritten(tmp_path / "a.tif")
    for found in (content(picture), np.array(Image.open(target))):
        np.testing.assert_allclose(found, smooth_colours(), atol=6)


def test_subsampled_ycbcr(tmp_path):
    colour = Image.new("RGB", (1, 1), (200, 90, 40)).convert("YCbCr").getpixel((0, 0))
    block = bytes([colour[0]] * 4 + list(colour[1:]))
    bare_tiff(tmp_path / "a.tif", block * 16, 8, 8, {258: 8, 262: 6, 277: 3})
    np.testing.assert_allclose(content(io.read(tmp_path / "a.tif"))[3, 3], (200, 90, 40), atol=3)


@pytest.mark.parametrize(
    ("dtype", "photometric"), [("u1", "cielab"), ("u2", "cielab"), ("u1", "icclab")]
)
def test_lab_is_read_as_rgb_and_goes_back_as_lab(tmp_path, dtype, photometric):
    colours, fine = np.array(smooth_colours()) / 255, 256 ** (np.dtype(dtype).itemsize - 1)
    lab = skimage.color.rgb2lab(colours) * ((256 * fine - 1) / 100, fine, fine)
    stored = (
        np.rint(lab + np.array([0, 128, 128]) * (photometric == "icclab")).astype(int).astype(dtype)
    )
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric=photometric, planarconfig="contig")
    picture, target = rewritten(tmp_path / "a.tif")
    # scikit-image's Lab is under D65, and TIFF's under D50.
    assert np.abs(picture.pixels[0].permute(1, 2, 0).numpy() - colours).mean() < 0.015
    assert stored.tobytes() in target.read_bytes()


@pytest.mark.parametrize(("photometric", "text"), [(32803, "camera raw"), (10, "ITULAB")])
def test_other_colour_models_are_refused(tmp_path, photometric, text):
    bare_tiff(tmp_path / "a.tif", bytes(64), 8, 8, {258: 8, 262: photometric})
    with pytest.raises(io.FileError, match=text):
        io.read(tmp_path / "a.tif")


def test_a_microscopes_colour_table_only_tints_its_counts(tmp_path):
    table = np.zeros((3, 256), "u2")
    table[1] = np.arange(256) * 256
    tifffile.imwrite(tmp_path / "a.tif", stored := noise(9, 11), imagej=True, colormap=table)
    picture, target = rewritten(tmp_path / "a.tif")
    np.testing.assert_allclose(content(picture)[..., 0], stored, atol=0.01)
    assert Image.open(target).mode == "P"
    np.testing.assert_array_equal(Image.open(target), stored)


@pytest.mark.parametrize(
    "cards",
    [
        {"BAYERPAT": "RGGB"},
        {"BAYERPAT": "GRBG", "XBAYROFF": 1},
        {"BAYERPAT": "GBRG", "ROWORDER": "BOTTOM-UP"},
    ],
)
def test_a_bayer_mosaic_is_deblurred_in_colour(tmp_path, cards):
    def sampled(image):
        image = image.numpy() * [[[20000]], [[40000]], [[12000]]]
        mosaic = image[1].copy()
        mosaic[::2, ::2], mosaic[1::2, 1::2] = image[0, ::2, ::2], image[2, 1::2, 1::2]
        return mosaic.clip(0)

    blurred, sharp, kernel = shaken(colour=True)
    fits.writeto(tmp_path / "a.fits", sampled(blurred).astype("u2"), fits.Header(cards))
    np.save(tmp_path / "k.npy", kernel)
    assert (
        run(
            "deblur", tmp_path / "a.fits", "-o", tmp_path / "b.fits", "--kernel", tmp_path / "k.npy"
        )
        == 0
    )
    header, data = fits_units(tmp_path / "b.fits")[0]
    assert header["BAYERPAT"] == cards["BAYERPAT"]
    assert np.std(data - sampled(sharp)) < 0.7 * np.std(sampled(blurred) - sampled(sharp))


@pytest.mark.parametrize(
    ("data", "wanted"),
    [
        (b"P1\n# note\n2 2\n1 0\n01", [[0, 1], [1, 0]]),
        (b"P4\n2 2\n\x80\x40", [[0, 1], [1, 0]]),
        (b"P2 2 1 15 3 15", [[0.2, 1]]),
        (b"P5 2 1 1000\n\x00\xc8\x03\xe8", [[0.2, 1]]),
        (b"P6 1 1 65535\n" + b"\x33\x34" * 3, [[0x3334 / 65535]]),
        (b"Pf 1 2 1.0\n" + struct.pack(">2f", 0.25, 0.5), [[0.5], [0.25]]),
    ],
)
def test_netpbm(tmp_path, data, wanted):
    (path := tmp_path / ("a.pfm" if data[1:2] == b"f" else "a.pnm")).write_bytes(data)
    picture, target = rewritten(path)
    np.testing.assert_allclose(picture.pixels[0, 0], wanted, atol=1e-6)
    shown = np.atleast_3d(Image.open(target))[..., 0]
    np.testing.assert_allclose(
        shown / {"u": 255, "i": 65535, "f": 1}[shown.dtype.kind], wanted, atol=0.004
    )


@pytest.mark.parametrize("suffix", ["avif", "jp2", "j2k"])
@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_and_jpeg_2000_keep_their_bits(tmp_path, suffix, bits):
    levels = np.array(smooth_colours()) / 255
    stored, path = (
        np.rint(levels * (2**bits - 1)).astype("u1" if bits == 8 else "u2"),
        tmp_path / f"a.{suffix}",
    )
    if suffix == "avif":
        path.write_bytes(imagecodecs.avif_encode(stored, 100, bitspersample=bits))
    else:
        path.write_bytes(
            imagecodecs.jpeg2k_encode(stored, 0, codecformat=suffix, bitspersample=bits)
        )
    picture, target = rewritten(path)
    np.testing.assert_allclose(
        picture.pixels[0].permute(1, 2, 0), stored / (2**bits - 1), atol=1e-6
    )
    np.testing.assert_allclose(np.array(Image.open(target)) / 255, levels, atol=0.012)


def collar():
    y, x = np.mgrid[:128, :128]
    return abs(y - 64) + abs(x - 64) < 90


@pytest.mark.parametrize("form", ["alpha", "premultiplied", "mask page", "--mask", "--invert-mask"])
def test_pixels_that_do_not_count_are_left_out_and_kept(tmp_path, form):
    (blurred, sharp, kernel), inside, more = shaken(), collar(), []
    grey = np.where(inside, (blurred[0].clamp(0, 1) * 255).round().byte().numpy(), 3).astype("u1")
    source, alpha = tmp_path / "a.tif", (inside * 255).astype("u1")
    if form in ("alpha", "premultiplied"):
        kind = "unassalpha" if form == "alpha" else "assocalpha"
        tifffile.imwrite(
            source, np.dstack([grey, alpha]), photometric="minisblack", extrasamples=[kind]
        )
    else:
        with tifffile.TiffWriter(source) as out:
            out.write(grey, metadata=None)
            if form == "mask page":
                out.write(inside, photometric="mask", subfiletype=4, metadata=None)
    if form.startswith("--"):
        Image.fromarray(alpha if form == "--mask" else ~inside).save(tmp_path / "m.png")
        more = ["--mask", tmp_path / "m.png", *[form] * (form != "--mask")]
    np.save(tmp_path / "k.npy", kernel)
    assert (
        run("deblur", source, "-o", tmp_path / "b.tif", "--kernel", tmp_path / "k.npy", *more) == 0
    )
    found = np.atleast_3d(imagecodecs.tiff_decode((tmp_path / "b.tif").read_bytes()))[..., 0]
    as_gaps = kmtorch.deconvolve(np.ma.array(grey, mask=~inside), kernel.numpy()).data
    np.testing.assert_allclose(found, as_gaps, atol=1)
    assert (found[~inside] == 3).all()
    assert np.std((found / 255 - sharp[0].numpy())[inside]) < 0.6 * np.std(
        (blurred - sharp)[0].numpy()[inside]
    )
    assert (io.read(tmp_path / "b.tif").mask is None) == form.startswith("--")


def test_a_pillow_images_transparent_pixels_do_not_count():
    grey, inside = (shaken()[0][0].clamp(0, 1) * 255).byte().numpy(), collar()
    images = [
        Image.fromarray(np.dstack([np.where(inside, grey, v), inside * 255]).astype("u1"))
        for v in (0, 200)
    ]
    dark, light = (
        np.array(kmtorch.deblur(image, "fast", kernel_size=15).image)[..., 0] for image in images
    )
    np.testing.assert_array_equal(dark[inside], light[inside])
    assert (light[~inside] == 200).all()


def test_premultiplied_colours_are_divided_by_their_alpha(tmp_path):
    stored = np.full((9, 11, 4), (100, 50, 20, 128), "u1")
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    assert Image.open(rewritten(tmp_path / "a.tif", "a.png")[1]).getpixel((0, 0)) == (
        199,
        100,
        40,
        128,
    )
    assert stored.tobytes() in rewritten(tmp_path / "a.tif")[1].read_bytes()


def test_a_mask_of_the_wrong_size_or_sense_is_named(tmp_path, capsys):
    io.write(tmp_path / "a.png", shaken()[0])
    for name, mask, status, text in (
        ("s", np.ones((9, 9)), 1, "mask 1 of 9×9"),
        ("i", ~collar(), 0, "--invert-mask"),
    ):
        np.save(tmp_path / "m.npy", mask)
        assert (
            run(
                "deblur",
                tmp_path / "a.png",
                "-o",
                tmp_path / name,
                "--mask",
                tmp_path / "m.npy",
                *FAST,
            )
            == status
        )
        assert text in capsys.readouterr().err


def test_a_blur_stays_within_the_images_range():
    star, kernel = torch.zeros(64, 64), shaken()[2]
    star[30, 30], star[:20] = 1, 1
    field = kmtorch.simulate.varying_field("roll", (64, 64), 5)
    assert kmtorch.blur(star, field).min() == 0
    blurred = kmtorch.blur(star.requires_grad_(), kernel)
    assert (blurred.min(), blurred.max()) == (0, 1)
    (slope,) = torch.autograd.grad(blurred[50, 50], star)
    assert agreement(slope[43:58, 43:58], kernel.flip(0, 1)) > 100
    assert kmtorch.blur(star, torch.tensor([[1.0, -1.0]])).min() < -0.9
