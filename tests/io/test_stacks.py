"""Which planes are what. What kmtorch writes is read by Pillow, or by the format's own layout."""

import xml.etree.ElementTree as ET

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageSequence

from kmtorch import io
from kmtorch.io import tiff_writing
from tests.helpers import FAST, fits, fits_units, noise, rewritten, run, shaken

pytestmark = pytest.mark.filterwarnings("ignore::kmtorch.io.FileWarning")


def as_imagej_reads(path, dtype):
    """The first directory's description, and `images` planes in one run from its offset."""
    with Image.open(path) as image:
        entries = dict(line.split("=") for line in image.tag_v2[270].splitlines())
        start, shape = image.tag_v2[273][0], (int(entries["images"]), image.height, image.width)
    data = path.read_bytes()
    dtype = np.dtype(dtype).newbyteorder("<" if data[:2] == b"II" else ">")
    return entries, np.frombuffer(data, dtype, np.prod(shape), start).reshape(shape)


def pages(path):
    with Image.open(path) as image:
        return np.stack([np.array(page) for page in ImageSequence.Iterator(image)])


def ome_pixels(path):
    with Image.open(path) as image:
        return ET.fromstring(image.tag_v2[270].encode("latin-1")).findall(".//{*}Pixels")


@pytest.mark.parametrize("depth", [None, "float32"])
@pytest.mark.parametrize(
    "form", [{}, {"truncate": True}, {"compression": "zlib"}, {"byteorder": ">"}]
)
def test_an_imagej_hyperstack_stays_one(tmp_path, form, depth):
    stored, metadata = (
        noise(3, 2, 2, 9, 11, dtype="u2"),
        {"axes": "TZCYX", "spacing": 0.5, "unit": "um"},
    )
    tifffile.imwrite(
        tmp_path / "a.tif", stored, imagej=True, metadata=metadata, resolution=(4, 4), **form
    )
    picture, target = rewritten(tmp_path / "a.tif", depth=depth)
    assert picture.axes == {"T": 3, "Z": 2, "C": 2, "S": 1, "Y": 9, "X": 11}
    entries, planes = as_imagej_reads(target, depth or "u2")
    np.testing.assert_allclose(planes, stored.reshape(12, 9, 11), atol=0.01)
    assert [entries[key] for key in ("frames", "slices", "channels", "spacing")] == [
        "3",
        "2",
        "2",
        "0.5",
    ]
    assert Image.open(target).tag_v2[282] == 4


def test_a_huge_imagej_stack_gets_one_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff_writing, "CLASSIC_BYTES", 100)
    stored = noise(5, 9, 11, dtype="u2")
    tifffile.imwrite(tmp_path / "a.tif", stored, imagej=True, metadata={"axes": "TYX", "fps": 7})
    target = rewritten(tmp_path / "a.tif")[1]
    entries, planes = as_imagej_reads(target, "u2")
    np.testing.assert_array_equal(planes, stored)
    assert (entries["fps"], Image.open(target).n_frames, target.read_bytes()[2]) == ("7", 1, 42)


def test_a_one_directory_stack_that_is_cut_short_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise(5, 40, 40), imagej=True, truncate=True, metadata={"axes": "TYX"})
    with pytest.raises(io.FileError, match="over the limit"):
        io.read(path, max_pixels=4000)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(io.FileError, match="truncated"):
        io.read(path)


def test_tifffiles_own_one_directory_stack(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", stored := noise(5, 9, 11), truncate=True)
    np.testing.assert_array_equal(pages(rewritten(tmp_path / "a.tif")[1]), stored)


@pytest.mark.parametrize("images", [1, 2])
def test_ome_keeps_axes_and_pixel_size_at_another_depth(tmp_path, images):
    stored = noise(2, 3, 9, 11, dtype="u2")
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as out:
        for _ in range(images):
            out.write(
                stored, photometric="minisblack", metadata={"axes": "ZCYX", "PhysicalSizeX": 0.1}
            )
    picture, target = rewritten(tmp_path / "a.ome.tif", depth="float32")
    assert "".join(picture.axes) == "R" * (images > 1) + "ZCSYX"
    found = [
        [p.get(k) for k in ("Type", "SizeZ", "SizeC", "PhysicalSizeX")] for p in ome_pixels(target)
    ]
    assert found == [["float", "2", "3", "0.1"]] * images
    np.testing.assert_allclose(pages(target)[:6], stored.reshape(6, 9, 11), atol=0.01)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.fits", "a.npy"])
def test_frames_never_merge_channels(tmp_path, name):
    blurred = (shaken()[0][0, :64, :64].clamp(0, 1) * 20000).numpy().astype("u2")
    stored, more = np.stack([[blurred, 20000 - blurred]] * 3), []
    if name == "a.fits":
        fits.writeto(tmp_path / name, stored, fits.Header({"CTYPE3": "WAVE", "CTYPE4": "UTC"}))
    elif name == "a.npy":
        np.save(tmp_path / name, stored)
        more = ["--axes", "tcyx"]
    else:
        tifffile.imwrite(tmp_path / name, stored, imagej=name == "a.tif", metadata={"axes": "TCYX"})
    assert run("deblur", tmp_path / name, "-o", tmp_path / "out", "--frames", *FAST, *more) == 0
    target = tmp_path / "out" / name
    if name == "a.tif":
        entries, planes = as_imagej_reads(target, "u2")
        assert (entries["channels"], entries.get("frames")) == ("2", None)
    elif name == "a.ome.tif":
        planes, (image,) = pages(target), ome_pixels(target)
        assert (
            image.get("SizeT"),
            image.get("SizeC"),
            image.find("{*}TiffData").get("PlaneCount"),
        ) == ("1", "2", "2")
    else:
        planes = np.load(target) if name == "a.npy" else fits_units(target)[0][1]
    assert planes.shape == (2, 64, 64)
    sharp = shaken()[1][0, :64, :64].flatten()
    assert np.corrcoef(planes[0].ravel(), sharp)[0, 1] > 0.93
    assert np.corrcoef(planes[1].ravel(), sharp)[0, 1] < -0.93


@pytest.mark.parametrize("name", ["b.tif", "b.fits", "b.fits.fz"])
@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (2, 3), (3, 5), (1, 2), (4, 1)])
def test_pages_and_bands_come_back_apart(tmp_path, name, shape):
    io.write(tmp_path / name, pixels := torch.rand(*shape, 9, 11))
    assert io.read(tmp_path / name).pixels.equal(pixels)


def test_axes_cross_formats(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(2, 3, 9, 11), imagej=True, metadata={"axes": "TCYX"})
    picture, cube = rewritten(tmp_path / "a.tif", "a.fits")
    header, data = fits_units(cube)[0]
    assert (header["CTYPE3"], header["CTYPE4"], data.shape) == ("CHANNEL", "TIME", (2, 3, 9, 11))
    again = io.read(rewritten(cube, "b.tif")[1])
    assert again.axes == picture.axes
    assert again.pixels.equal(picture.pixels)


def test_three_unnamed_planes_are_colours_unless_they_are_a_burst(tmp_path, capsys):
    blurred = shaken()[0].numpy()
    fits.writeto(tmp_path / "colour.fits", blurred * [[[1]], [[0.8]], [[0.5]]])
    fits.writeto(tmp_path / "burst.fits", blurred.repeat(3, 0))
    for name, shape, word in (
        ("colour", (3, 128, 128), "red, green"),
        ("burst", (128, 128), "as frames"),
    ):
        assert (
            run("deblur", tmp_path / f"{name}.fits", "-o", tmp_path / "out", "--frames", *FAST) == 0
        )
        assert fits_units(tmp_path / "out" / f"{name}.fits")[0][1].shape == shape
        assert word in capsys.readouterr().err
    assert io.read(tmp_path / "colour.fits", axes="TYX").pixels.shape == (3, 1, 128, 128)
    with pytest.raises(io.FileError, match="TZYX do not fit"):
        io.read(tmp_path / "colour.fits", axes="TZYX")


@pytest.mark.parametrize("names", [("SCI", "SCI"), ("ccd00", "ccd01")])
def test_every_chip_is_done_and_any_other_image_is_named(tmp_path, names):
    chips = [fits.ImageHDU(noise(9, 11, dtype="f4") + n, name=name) for n, name in enumerate(names)]
    others = [
        fits.ImageHDU(noise(9, 11), name="DQ"),
        fits.ImageHDU(noise(5, 5, dtype="f4"), name=names[0]),
    ]
    fits.HDUList([fits.PrimaryHDU(), *chips, *others]).writeto(tmp_path / "a.fits")
    with pytest.warns(io.FileWarning, match=r"extension 4 \(\w+\) differs"):
        picture, target = rewritten(tmp_path / "a.fits", change=lambda pixels: 2 * pixels)
    assert picture.axes["R"] == 2
    for (_, data), unit, factor in zip(
        fits_units(target)[1:], chips + others, (2, 2, 1, 1), strict=True
    ):
        np.testing.assert_array_equal(data, factor * unit.data)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((9, 11), "SYX"),
        ((9, 11, 3), "SYX"),
        ((5, 9, 11), "ISYX"),
        ((3, 9, 11), "SYX"),
        ((2, 9, 11, 4), "ISYX"),
    ],
)
def test_numpy_arrays_keep_their_layout(tmp_path, shape, axes):
    np.save(tmp_path / "a.npy", stored := noise(*shape, dtype=">i2"))
    picture, target = rewritten(tmp_path / "a.npy")
    assert ("".join(picture.axes), picture.pixels.shape[-2:]) == (axes, (9, 11))
    np.testing.assert_array_equal(np.load(target), stored)
