"""Files that are unusual, damaged or turned: each is read or written whole, or the loss is named."""

import csv
import gzip
import struct
import warnings
import zlib

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, strategies
from PIL import Image, ImageCms

import kmtorch
from kmtorch import io
from kmtorch.io import cells
from kmtorch.study.sets import read_pairs
from tests.helpers import (
    FAST,
    av,
    content,
    fits,
    imagecodecs,
    noise,
    put,
    rand,
    rewritten,
    run,
    write_ser,
    write_video,
)


def raw_tiff(path, body, tags, order=">"):
    entries = b"".join(
        struct.pack(f"{order}HHIH2x", code, 3, 1, tags[code]) for code in sorted(tags)
    )
    head = (b"MM" if order == ">" else b"II") + struct.pack(f"{order}HI", 42, 8 + len(body))
    path.write_bytes(head + body + struct.pack(f"{order}H", len(tags)) + entries + bytes(4))
    return path


@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.filterwarnings("ignore::kmtorch.io.FileWarning")  # older codecs cannot pack
def test_packed_big_endian_counts_come_back(tmp_path, bits):
    counts = noise(8, 16, dtype="u2") >> (16 - bits)
    body = np.packbits(counts[..., None] >> np.arange(bits)[::-1] & 1).tobytes()
    tags = {256: 16, 257: 8, 258: bits, 259: 1, 262: 1, 273: 8, 277: 1, 278: 8, 279: len(body)}
    assert np.array_equal(
        tifffile.imread(rewritten(raw_tiff(tmp_path / "a.tif", body, tags))[1]), counts
    )


@pytest.mark.parametrize(("extra", "bands"), [({}, 4), ({338: 7}, 4), ({338: 999}, 3)])
def test_an_unknown_extra_sample_is_kept(tmp_path, extra, bands):
    samples = noise(8, 16, 4)
    tags = {256: 16, 257: 8, 258: 8, 259: 1, 262: 2, 273: 8, 277: 4, 278: 8, 279: samples.size}
    picture, target = rewritten(raw_tiff(tmp_path / "a.tif", samples.tobytes(), tags | extra, "<"))
    assert picture.pixels.shape[1] == bands
    assert np.array_equal(tifffile.imread(target), samples)


@pytest.mark.parametrize("marked", [1, 0])
def test_a_thumbnail_gives_way_to_its_subifd(tmp_path, marked):
    whole = noise(32, 40, dtype="u2")
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(noise(8, 10, 3), subfiletype=marked, subifds=1, metadata=None)
        file.write(whole, metadata=None)
    with warnings.catch_warnings(action="ignore", category=io.FileWarning):
        assert np.array_equal(tifffile.imread(rewritten(tmp_path / "a.tif")[1]), whole)


@pytest.mark.parametrize("channels", [2, 4])
def test_jpeg_2000_keeps_its_alpha(tmp_path, channels):
    Image.fromarray(pixels := noise(16, 20, channels)).save(tmp_path / "a.jp2")
    picture, target = rewritten(tmp_path / "a.jp2")
    assert io.read(target).pixels.shape == picture.pixels.shape == (1, channels - 1, 16, 20)
    assert np.array_equal(Image.open(target), pixels)


@pytest.mark.parametrize("bits", [20, 31])
def test_jpeg_2000_keeps_deep_counts_or_refuses_them(tmp_path, bits):
    tifffile.imwrite(tmp_path / "a.tif", counts := noise(16, 20, dtype="u4") >> (32 - bits))
    try:
        with warnings.catch_warnings(action="ignore", category=io.FileWarning):
            target = rewritten(rewritten(tmp_path / "a.tif", "b.jp2")[1])[1]
    except io.FileError:
        assert bits > 24
        assert not (tmp_path / "out" / "b.jp2").exists()
    else:
        assert np.array_equal(imagecodecs.jpeg2k_decode(target.read_bytes()), counts)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_a_shallow_png_keeps_its_transparent_grey(tmp_path, bits):
    def chunk(name, body):
        return (
            struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        )

    levels = noise(8, 16) >> (8 - bits)
    rows = np.packbits((levels[..., None] >> np.arange(bits)[::-1] & 1).reshape(8, -1), 1)
    parts = {
        b"IHDR": struct.pack(">2I5B", 16, 8, bits, 0, 0, 0, 0),
        b"tRNS": struct.pack(">H", 1),
        b"IDAT": zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()),
        b"IEND": b"",
    }
    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, parts, parts.values()))
    )
    assert np.array_equal(
        np.array(Image.open(rewritten(tmp_path / "a.png")[1]))[..., 1] == 0, levels == 1
    )


@pytest.mark.parametrize("depth", ["uint8", "uint16"])
def test_primaries_and_transfer_travel_or_are_named(tmp_path, depth):
    frames, tags = rand(1, 3, 48, 64), {"color_primaries": "bt2020", "color_trc": "smpte2084"}
    with pytest.warns(io.FileWarning, match="HDR"):
        picture = io.read(write_video(tmp_path / "a.mp4", frames, "libx264", "yuv420p10le", **tags))
    io.write(tmp_path / "b.png", picture.pixels, like=picture)
    assert b"cICP\x09\x10" in (tmp_path / "b.png").read_bytes()
    again = rewritten(rewritten(tmp_path / "b.png", "c.avif", depth=depth)[1])[1]
    assert b"nclx\0\x09\0\x10" in again.read_bytes()
    with pytest.warns(io.FileWarning, match="primaries"):
        rewritten(again, "d.tif")


def test_grey_gets_no_rgb_profile_and_a_pgm_no_colour_in_silence(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(noise(16, 20)).convert("P").save(tmp_path / "a.png", icc_profile=profile)
    with pytest.warns(io.FileWarning, match="RGB profile"):
        assert "icc_profile" not in Image.open(rewritten(tmp_path / "a.png")[1]).info
    with pytest.warns(io.FileWarning, match="ppm"):
        io.write(tmp_path / "b.pgm", rand(3, 8, 8))


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize("tail", [b"whatever" * 360, bytes(2880), b"short"], ids=len)
def test_records_after_a_fits_file_are_ignored(tmp_path, name, tail):
    counts = noise(16, 20, dtype="i2")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(counts)]).writeto(tmp_path / "plain.fits")
    data = (tmp_path / "plain.fits").read_bytes() + tail
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    assert np.allclose(content(io.read(tmp_path / name))[..., 0], counts, atol=0.01)


def test_other_recorders_and_titles_are_read(tmp_path):
    path = write_ser(tmp_path / "a.ser", noise(3, 16, 20), 0, 8)
    path.write_bytes(path.read_bytes().replace(b"LUCAM-RECORDER", b"INDI-RECORDER\0"))
    video = write_video(tmp_path / "a.avi", rand(3, 3, 16, 20), "rawvideo", "bgr24")
    video.write_bytes(video.read_bytes().replace(b"Lavf", "Lävf".encode("latin-1")))
    assert len(io.read(path).pixels) == len(io.read(video).pixels) == 3


def test_damaged_frames_are_skipped_and_a_cut_is_named(tmp_path):
    path = write_video(tmp_path / "a.avi", rand(12, 3, 32, 48), "mjpeg", "yuvj420p")
    whole, data = io.read(path).pixels, bytearray(path.read_bytes())
    with av.open(str(path)) as file:
        packets = [(packet.pos, packet.size) for packet in file.demux(video=0)]
    for start, size in (packets[0], packets[5]):
        data[start : start + size] = bytes(size)
    path.write_bytes(data)
    with pytest.warns(io.FileWarning, match="2 of its 12"):
        assert torch.equal(io.read(path).pixels, whole[[1, 2, 3, 4, *range(6, 12)]])
    with av.open(str(tmp_path / "b.mp4"), "w", options={"movflags": "faststart"}) as file:
        stream = file.add_stream("libx264", 25)
        stream.height, stream.width = 32, 48
        for frame in noise(30, 32, 48, 3):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        file.mux(stream.encode())
    (tmp_path / "c.mp4").write_bytes(
        (data := (tmp_path / "b.mp4").read_bytes())[: len(data) * 2 // 3]
    )
    with pytest.warns(io.FileWarning, match="of its 30 frames"):
        io.read(tmp_path / "c.mp4")


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_every_display_matrix_is_applied(tmp_path, swapped, signs):
    path = write_video(tmp_path / "a.mov", rand(1, 3, 16, 20), "png", "rgb24")
    stored, data = io.read(path).pixels[0].numpy(), bytearray(path.read_bytes())
    matrix = np.diag(signs)[:: -1 if swapped else 1]  # a row (x, y) times this is where it is shown
    for offset, entry in zip((44, 48, 56, 60), matrix.ravel(), strict=True):
        struct.pack_into(">i", data, data.index(b"tkhd") + offset, entry << 16)
    path.write_bytes(data)
    x, y = (np.indices((16, 20))[::-1].reshape(2, -1).T @ matrix).T
    assert np.array_equal(
        io.read(path).pixels[0][:, y - y.min(), x - x.min()], stored.reshape(3, -1)
    )


@given(strategies.text("'=+-@ \ta1", max_size=5))
def test_guarded_text_is_no_formula_and_reads_back(text):
    assert not cells.guarded(text).lstrip().startswith(("=", "+", "-", "@"))
    assert cells.unguarded(cells.guarded(text)) == text


def test_no_table_holds_a_formula(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put(tmp_path / "=1+1.png")
    assert run("deblur", "=1+1.png", "-o", "@b.png", "--log", "log.csv", *FAST) == 0
    assert run("simulate", "=1+1.png", "-o", "set", "--frames", 1, "--strengths", 4) == 0
    assert read_pairs(tmp_path / "set")[0].name.startswith(("=1+1", "_1_1", "1_1"))
    spec = {"sets": ["set"], "methods": ["fast"]}
    kmtorch.sweep(spec, "run", metrics={"=cmd": lambda restored, sharp: 1.0})
    for name in ("log.csv", "set/pairs.csv", "run/results.csv"):
        rows = csv.reader((tmp_path / name).read_text().splitlines())
        assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "@"))]
