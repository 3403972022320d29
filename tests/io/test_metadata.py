"""What describes an image is kept and true, or is named as lost."""

import io as streams
import struct
import warnings

import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin, PngImagePlugin

from kmtorch import io
from tests.helpers import fits, noise, rewritten

IPTC = b"\x1c\x02\x50\x00\x05Ansel\x1c\x02\x78\x00\x05Moons"
XMP = b"""<x:xmpmeta><rdf:Description xmp:Rating="4" tiff:Orientation="6" hdrgm:Version="1.0"
exif:PixelXDimension="64" exif:PixelYDimension="48"><xmp:Thumbnails><a>old</a></xmp:Thumbnails>
<Container:Directory><Container:Item Item:Semantic="GainMap"/></Container:Directory>
<dc:title>Moon</dc:title></rdf:Description></x:xmpmeta>"""


def image():
    return Image.fromarray(noise(3, 4, 3)).resize((64, 48), Image.BICUBIC)


def test_rational_tags_keep_their_count(tmp_path):
    tags = {286: (5, 1, (3, 2)), 318: (5, 2, (1, 3, 2, 3)), 37380: (10, 1, (-1, 2))}
    tifffile.imwrite(
        tmp_path / "a.tif",
        noise(9, 11),
        extratags=[(c, *t) for c, t in tags.items()],
        resolution=((1, 3), (7, 9)),
    )
    found = Image.open(rewritten(tmp_path / "a.tif")[1]).tag_v2
    assert (found[286], found[37380], len(found[318])) == (1.5, -0.5, 2)
    assert (found[283].numerator, found[283].denominator) == (7, 9)


def test_iptc_is_kept_across_formats_without_photoshops_thumbnail(tmp_path):
    block = b"Photoshop 3.0\0"
    for code, body in ((0x040C, b"oldthumb"), (0x0404, IPTC)):
        block += b"8BIM" + struct.pack(">HHI", code, 0, len(body)) + body
    image().save(
        path := tmp_path / "a.jpg", extra=b"\xff\xed" + struct.pack(">H", len(block) + 2) + block
    )
    for name in ("b.jpg", "c.tif", "d.tif", "e.jpg"):
        path = rewritten(path, name)[1]
        assert IptcImagePlugin.getiptcinfo(Image.open(path))[2, 80] == b"Ansel"
        assert b"oldthumb" not in path.read_bytes()


def test_exif_loses_its_thumbnail_and_turns_its_sizes(tmp_path):
    def directory(entries, following):
        rows = b"".join(struct.pack("<HHII", code, kind, 1, value) for code, kind, value in entries)
        return struct.pack("<H", len(entries)) + rows + struct.pack("<I", following)

    image().resize((8, 6)).save(thumbnail := streams.BytesIO(), "JPEG")
    exif = b"II*\0\x08\0\0\0" + directory([(274, 3, 6), (34665, 4, 38)], 68)
    exif += directory([(40962, 4, 64), (40963, 3, 48)], 0)
    exif += directory([(513, 4, 98), (514, 4, len(thumbnail.getvalue()))], 0) + thumbnail.getvalue()
    image().save(tmp_path / "a.jpg", exif=b"Exif\0\0" + exif)
    result = Image.open(target := rewritten(tmp_path / "a.jpg")[1])
    sizes = result.getexif().get_ifd(34665)
    assert (sizes[40962], sizes[40963]) == result.size == (48, 64)
    assert target.read_bytes().count(b"\xff\xd8\xff") == 1


@pytest.mark.parametrize("name", ["b.jpg", "b.png", "b.webp", "b.avif", "b.tif"])
@pytest.mark.filterwarnings("ignore::kmtorch.io.FileWarning")
def test_xmp_names_nothing_that_is_gone(tmp_path, name):
    image().save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[image()], xmp=XMP)
    with pytest.warns(io.FileWarning, match="not kept.*gain map.*further images"):
        xmp = Image.open(rewritten(tmp_path / "a.jpg", name)[1]).info["xmp"]
    assert not any(word in xmp for word in (b"GainMap", b"hdrgm", b"old", b"Container"))
    assert all(
        word in xmp for word in (b'Rating="4"', b"Moon", b'XDimension="48"', b'Orientation="1"')
    )


def test_a_turned_png_turns_its_resolution_and_names_unsafe_chunks(tmp_path):
    (exif := Image.Exif())[274] = 6
    (info := PngImagePlugin.PngInfo()).add(b"prVt", b"safe")
    info.add(b"prVT", b"of the old pixels")
    image().save(tmp_path / "a.png", exif=exif, dpi=(254, 508), pnginfo=info)
    with pytest.warns(io.FileWarning, match="its prVT chunk"):
        result = Image.open(rewritten(tmp_path / "a.png")[1])
    assert (result.info["dpi"], result.private_chunks) == ((508, 254), [(b"prVt", b"safe")])


def test_what_another_format_cannot_hold_is_named(tmp_path):
    fits.writeto(tmp_path / "a.fits", noise(9, 11))
    stats = '<GDALMetadata><Item name="STATISTICS_MEAN">3</Item>'
    stats += '<Item name="SCALE">2</Item></GDALMetadata>'
    with tifffile.TiffWriter(tmp_path / "a.tif") as out:
        out.write(noise(16, 16), extratags=[(33550, "d", 3, (1, 1, 0)), (42112, "s", 0, stats)])
        out.write(noise(8, 8), subfiletype=1)
    for source, name, text in (
        ("a.fits", "b.tif", "FITS header"),
        ("a.tif", "b.png", "georeferencing"),
        ("a.tif", "c.tif", "overviews"),
    ):
        with pytest.warns(io.FileWarning, match=rf"{name}: not kept from the input.*{text}"):
            target = rewritten(tmp_path / source, name)[1]
    assert (
        Image.open(target).tag_v2[42112]
        == '<GDALMetadata><Item name="SCALE">2</Item></GDALMetadata>'
    )
    with warnings.catch_warnings(action="error"):
        rewritten(tmp_path / "a.fits")


def test_gaps_that_a_format_cannot_mark_are_named(tmp_path):
    np.save(tmp_path / "a.npy", np.where(noise(9, 11) > 9, 0.5, np.nan))
    with pytest.warns(io.FileWarning, match="cannot mark missing pixels"):
        rewritten(tmp_path / "a.npy", "a.png")
