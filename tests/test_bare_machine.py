"""A machine with torch, numpy, Pillow, tifffile, matplotlib, pandas and rich, and nothing else."""

import subprocess
import sys
import zlib

import numpy as np
import pytest

from kmtorch import io
from kmtorch.io import png
from tests.helpers import content, imagecodecs, noise

ABSENT = "imagecodecs", "shtab", "astropy", "av", "distributed", "torchvision", "tabulate"
SCRIPT = f"""
import sys
sys.modules.update(dict.fromkeys({ABSENT}))
import kmtorch, kmtorch.cli.doctor
from kmtorch.cli import main

kmtorch.simulate.write_set("set", kind="shake", strengths=[5], frames=1, size=48)
assert kmtorch.sweep({{"methods": ["fast"], "sets": ["set"]}}, "run")[0]["error"] is None
for line in ("set/blurred -o tif --format tif", "tif -o png --format png"):
    assert main(["deblur", *line.split(), "--method", "fast"]) == 0
for line in ("deblur png -o x --format jp2", "deblur png -o x --format fits", "completion bash"):
    assert main(line.split()) == 1
kmtorch.transforms
"""


def test_the_commands_run_and_a_missing_library_is_named(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True
    )
    for name in ("imagecodecs", "astropy", "shtab", "torchvision", "tabulate"):
        assert f"needs {name}: pip install {name}" in done.stderr, done.stderr


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_agrees_with_libpng_both_ways(tmp_path, channels, dtype):
    pixels = noise(9, 13, channels, dtype=dtype).cumsum(1, dtype=dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels.squeeze()))
    picture = io.read(tmp_path / "a.png")
    np.testing.assert_allclose(content(picture), pixels[..., : 1 if channels < 3 else 3], atol=0.01)
    io.write(tmp_path / "b.png", picture.pixels, like=picture)
    again = imagecodecs.png_decode((tmp_path / "b.png").read_bytes())
    np.testing.assert_array_equal(again, pixels.squeeze())


def test_a_deep_png_may_be_interlaced_and_have_a_transparent_colour():
    def chunk(name, body):
        return len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)

    pixels = noise(2, 2, 3, dtype="u2").astype(">u2")
    passes = pixels[0, 0], pixels[0, 1], pixels[1]  # the first, sixth and seventh of Adam7
    data = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", bytes([0, 0, 0, 2, 0, 0, 0, 2, 16, 2, 0, 0, 1]))
    data += chunk(b"tRNS", pixels[1, 0].tobytes())
    data += chunk(b"IDAT", zlib.compress(b"".join(b"\0" + part.tobytes() for part in passes)))
    wanted = np.dstack([pixels, [[65535, 65535], [0, 65535]]])
    np.testing.assert_array_equal(png.decode_deep(data + chunk(b"IEND", b"")), wanted)
