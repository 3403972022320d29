"""Files from satellites, microscopes and raw developers keep their meaning."""

import gc
import struct
import time
import warnings
import xml.etree.ElementTree as ET
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

import kmtorch
from kmtorch import io, simulate
from kmtorch.io.transfer import holds_display_values
from tests.helpers import FAST, agreement, fits, names, noise, rewritten, run, shaken

GEO = [
    (33550, "d", 3, (10.0, 20.0, 0.0), True),
    (33922, "d", 6, (0, 0, 0, 5e5, 5e6, 0), True),
    (34735, "H", 16, (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, 32632), True),
]
OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'


def grey_profile(gamma):
    head = bytes(16) + b"GRAY" + bytes(108) + struct.pack(">I4s2I", 1, b"kTRC", 144, 14)
    return head + struct.pack(">4s2IH", b"curv", 0, 1, round(256 * gamma))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_a_profile_decides_the_tones_at_any_depth(tmp_path, dtype):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for profile, bands, curved in (
        (srgb, 3, True),
        (grey_profile(2.2), 1, True),
        (grey_profile(1), 1, False),
    ):
        tifffile.imwrite(
            tmp_path / "a.tif", noise(9, 11, bands, dtype=dtype).squeeze(), iccprofile=profile
        )
        assert holds_display_values(io.read(tmp_path / "a.tif")) is curved


@pytest.mark.parametrize(
    ("values", "depth"),
    [
        (np.linspace(7300, 27000, 99).astype("u2"), "uint8"),
        (np.linspace(-2000, 900, 99).astype("i2"), "uint8"),
        (np.linspace(0.1, 0.9, 99).astype("f4"), "uint16"),
        (np.linspace(7300, 27000, 99).astype("u2"), "float32"),
    ],
)
@pytest.mark.filterwarnings("ignore::kmtorch.io.FileWarning")
def test_gdals_scale_and_offset_follow_the_values(tmp_path, values, depth):
    items = "<Item sample='0' role='offset' name='OFFSET'>-0.2</Item>"
    items += "<Item name='SCALE' role='scale' sample='0'>0.01</Item><Item name='SITE'>Köln</Item>"
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>".encode()), *GEO]
    tifffile.imwrite(tmp_path / "a.tif", values.reshape(9, 11), extratags=tags)
    with Image.open(rewritten(tmp_path / "a.tif", depth=depth)[1]) as result:
        found = {
            i.get("name"): i.text for i in ET.fromstring(result.tag_v2[42112].encode("latin-1"))
        }
        now = np.asarray(result).ravel() * float(found["SCALE"]) + float(found["OFFSET"])
    assert (
        np.abs(now - (values * 0.01 - 0.2)).max() < 0.003 * 0.01 * np.ptp(values.astype(float)) * 3
    )
    assert found["SITE"] == "Köln"


@pytest.mark.filterwarnings("ignore::kmtorch.io.FileWarning")
def test_what_else_describes_the_values_follows_them_or_goes(tmp_path):
    levels = np.linspace(0.1, 0.9, 99, dtype="f4").reshape(9, 11)
    fits.writeto(tmp_path / "a.fits", levels, fits.Header({"BUNIT": "Jy/beam"}))
    assert np.allclose(
        fits.getdata(rewritten(tmp_path / "a.fits", depth="uint16")[1]), levels, atol=1e-4
    )
    shown = {"min": 100, "max": 60000, "cf": 0, "c0": 1, "c1": 2, "unit": "um"}
    tifffile.imwrite(tmp_path / "b.tif", noise(9, 11, dtype="u2"), imagej=True, metadata=shown)
    with tifffile.TiffFile(rewritten(tmp_path / "b.tif", depth="uint8")[1]) as file:
        assert file.imagej_metadata.keys() & shown.keys() == {"unit"}
    tifffile.imwrite(tmp_path / "c.tif", levels, extratags=[(42113, "s", 0, "-9999")])
    assert 42113 not in Image.open(rewritten(tmp_path / "c.tif", depth="uint8")[1]).tag_v2


@pytest.mark.parametrize("companion", [False, True])
def test_no_result_of_an_ome_set_leads_back_to_the_input(tmp_path, companion):
    body = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="11" '
    )
    body += 'SizeY="9" SizeC="2" SizeZ="2" SizeT="1" PhysicalSizeX="0.5" PhysicalSizeY="0.5">'
    body += "".join(
        f'<Channel ID="Channel:0:{c}" Name="dye {c}" SamplesPerPixel="1"/>' for c in (0, 1)
    )
    for c in (0, 1):
        link = f'<UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID>'
        body += f'<TiffData FirstC="{c}" IFD="0" PlaneCount="2">{link}</TiffData>'
    body += "</Pixels></Image>"
    if companion:
        (tmp_path / "set.companion.ome").write_text(OME.format(2, body))
        body = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:2"/>'
    for c in (0, 1):
        options = {
            "description": OME.format(c, body),
            "metadata": None,
            "photometric": "minisblack",
        }
        tifffile.imwrite(tmp_path / f"c{c}.ome.tif", noise(2, 9, 11) // 2, **options)
    picture = io.read(tmp_path / "c1.ome.tif")
    with pytest.warns(io.FileWarning, match="other files of its OME set"):
        io.write(target := tmp_path / "sharp.ome.tif", 1 - picture.pixels, like=picture)
    assert np.array_equal(tifffile.imread(target), 255 - noise(2, 9, 11) // 2)
    text = target.read_bytes()
    assert b"uuid" not in text and b"dye 0" not in text and (b"dye 1" in text) != companion
    assert companion or io.read(target)._metadata.pixel_size == (0.5, 0.5, "µm")


def test_side_files_go_with_the_result_or_are_named(tmp_path, capsys):
    io.write(tmp_path / "in" / "a.tif", shaken()[0])
    for name in ("a.TFW", "a.prj", "a.RPB", "a.tif.aux.xml", "a.tif.ovr"):
        (tmp_path / "in" / name).write_text(name)
    assert run("deblur", tmp_path / "in", "-o", tmp_path / "out", "--format", "png", *FAST) == 0
    said = capsys.readouterr().err
    assert names(tmp_path / "out") == ["a.pgw", "a.png", "a.prj", "a.rpb"]
    assert (tmp_path / "out" / "a.pgw").read_text() == "a.TFW"
    assert "a.tif.aux.xml" in said and "a.tif.ovr" in said and "no images" not in said
    picture = io.read(tmp_path / "in" / "a.tif")
    (tmp_path / "b.tfw").write_text("another's")
    for name, text in (("b.tif", "another b.tfw exists"), ("c.fits", "its world file")):
        with pytest.warns(io.FileWarning, match=text):
            io.write(tmp_path / name, picture.pixels, like=picture)
    assert (tmp_path / "b.tfw").read_text() == "another's"


def test_a_band_that_is_marked_as_alpha_is_restored_or_named(tmp_path):
    bands, options = noise(32, 32, 4) // 2 + 1, {"photometric": "rgb", "extrasamples": [2]}
    tifffile.imwrite(tmp_path / "map.tif", bands, extratags=GEO, **options)
    picture, target = rewritten(tmp_path / "map.tif", change=lambda pixels: 1 - pixels)
    assert np.array_equal(tifffile.imread(target), 255 - bands)
    assert picture._metadata.pixel_size == (20, 10, "m")
    Image.fromarray(bands).save(tmp_path / "a.png")
    with pytest.warns(io.FileWarning, match="marked as alpha"):
        io.read(tmp_path / "a.png")
    bands[..., 3] = 255 * (bands[..., 3] > 20)
    tifffile.imwrite(tmp_path / "masked.tif", bands, extratags=GEO, **options)
    with warnings.catch_warnings(action="error"):
        assert io.read(tmp_path / "masked.tif").pixels.shape[1] == 3


@pytest.mark.parametrize("flags", [["--per-channel"], []])
def test_each_channel_of_a_stack_gets_its_own_kernel(tmp_path, flags):
    kernels = torch.cat([simulate.shake_kernels(1, 7, size=13, seed=seed) for seed in (0, 1)])
    planes = simulate.add_noise(
        kmtorch.blur(shaken()[1][:, :48, :48].expand(2, 1, -1, -1), kernels)
    )
    stack, source = np.stack([planes[:, 0]] * 2), tmp_path / "a.ome.tif"
    tifffile.imwrite(source, stack, metadata={"axes": "TCYX"})
    tifffile.imwrite(tmp_path / "k.ome.tif", kernels.numpy(), metadata={"axes": "CYX"})
    target = tmp_path / "b.ome.tif"
    assert run("deblur", source, "--kernel", tmp_path / "k.ome.tif", "-o", target, *flags) == 0
    wanted = kmtorch.deconvolve(planes, kernels).repeat(2, 1, 1, 1)
    for found in (io.read(target).pixels, kmtorch.deconvolve(source, kernels, per_channel=True)):
        assert agreement(found.flatten(0, 1), wanted.flatten(0, 1)) > 60


@pytest.mark.parametrize(
    ("cards", "size"),
    [
        ({"CTYPE": ("LINEAR",) * 2, "CDELT": (2, 2)}, (0.2, 0.2, "arcsec")),
        ({"CDELT": (2, 2), "CUNIT": ("pixel",) * 2}, (0.2, 0.2, "arcsec")),
        ({"CDELT": (0.009, 0.018), "CUNIT": ("mm", "mm")}, (18, 9, "µm")),
        ({"CTYPE": ("RA---TAN", "DEC--TAN"), "CDELT": (-1e-4, 2e-4)}, (0.72, 0.36, "arcsec")),
        (
            {"CTYPE": ("HPLN-TAN", "HPLT-TAN"), "CDELT": (0.6, 0.6), "CUNIT": ("arcsec",) * 2},
            (0.6, 0.6, "arcsec"),
        ),
    ],
)
def test_a_fits_pixels_size_follows_its_axes(tmp_path, cards, size):
    header = {f"{key}{n}": value for key, both in cards.items() for n, value in enumerate(both, 1)}
    fits.writeto(tmp_path / "a.fits", noise(9, 11), fits.Header(header | {"PIXSCALE": 0.2}))
    found = io.read(tmp_path / "a.fits")._metadata.pixel_size
    assert found[:2] == pytest.approx(size[:2]) and found.unit == size[2]


def test_a_sets_files_are_found_in_any_case(tmp_path):
    folder = simulate.write_set(tmp_path, kind="shake", strengths=[5], frames=2, size=48)
    lines = (folder / "pairs.csv").read_text().splitlines()
    (folder / "pairs.csv").unlink()
    (folder / "Pairs.CSV").write_text("\n".join(lines[:2]))
    assert len(kmtorch.data.Pairs(folder)) == 1


def test_threads_can_read_arrays_at_once(tmp_path):
    class Garbage:
        def __del__(self):  # lets another thread in, wherever the collector happens to run
            time.sleep(0)

    def read(_):
        cycle = Garbage()
        cycle.own = cycle
        del cycle
        return io.read(tmp_path / "a.npy").pixels.sum().item()

    np.save(tmp_path / "a.npy", np.eye(9))
    before = gc.get_threshold()
    gc.set_threshold(20, 10, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(read, range(600))) == {9}
    finally:
        gc.set_threshold(*before)
