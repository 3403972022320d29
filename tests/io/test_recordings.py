"""Bursts and recordings as they come: drifting, turned, empty, interlaced, squeezed or a mosaic."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import ndimage

import kmtorch
from experiments.counting import count
from kmtorch import io, metrics
from kmtorch.burst.culling import Culling, in_batches
from kmtorch.io.bayer import sampled
from kmtorch.io.formats import PATTERNS
from tests.helpers import (
    FAST,
    QUICK,
    agreement,
    av,
    photograph,
    run,
    shaken,
    write_ser,
    write_video,
)


def planet(row=48.0, column=80.0, angle=0.0):
    """A banded disc with a spot, on a frame of 96×160."""
    down, right = np.indices((96, 160)) - np.array([row, column])[:, None, None]
    y, x = (
        math.cos(angle) * down + math.sin(angle) * right,
        math.cos(angle) * right - math.sin(angle) * down,
    )
    face = 0.55 + 0.12 * np.sign(np.sin(y / 2.2 + 0.5)) - 0.3 * (np.hypot(y + 8, x - 9) < 4)
    return 0.03 + face * np.clip(21.5 - np.hypot(y, x), 0, 1)


def seen(images, sigma=1.4):
    blurred = ndimage.gaussian_filter(np.array(images), (0, sigma, sigma), mode="nearest")
    return torch.tensor(blurred + np.random.default_rng(0).normal(0, 0.006, blurred.shape)).float()[
        :, None
    ]


def recorded(path, frames):
    return io.Recording(write_ser(path, (frames[:, 0].clamp(0, 1) * 65535).numpy(), 0, 16))


def choice(frames, best=lambda count: count):
    return Culling()(lambda: in_batches(frames), best)


def gain_on(result, sharp):
    scores = (
        metrics.psnr(x, torch.tensor(sharp).float()[None], aligned=True)
        for x in (result.image, seen([sharp])[0])
    )
    return float(next(scores) - next(scores))


@pytest.mark.parametrize("frames", [7, 41])  # held, and stacked
def test_a_planet_may_cross_the_whole_frame(tmp_path, frames):
    path = np.linspace((28, 25), (68, 135), frames)
    given = seen([planet(*place) for place in path])
    result = kmtorch.deblur_frames(
        given if frames < 9 else recorded(tmp_path / "a.ser", given), "fast", **QUICK
    )
    assert not result.left_out
    assert result.image.isfinite().all()
    assert gain_on(result, planet()) > 1.5
    if frames < 9:
        assert np.abs(result.shifts.numpy() - (path - (48, 80))).max() <= 1


@pytest.mark.parametrize("whole", [12, 3])
@pytest.mark.parametrize("cut", [(48, 150), (8, 80)])
def test_a_planet_that_is_cut_ranks_below_a_whole_one(cut, whole):
    frames = seen([planet(*cut)] * 6 + [planet()] * whole)
    assert min(choice(frames, lambda count: 3).used) >= 6


@pytest.mark.parametrize("shown", [[37], [2, 3, 4, 55, 56]])
def test_empty_frames_are_left_out_however_many(shown):
    frames = seen([planet() if n in shown else np.full((96, 160), 0.03) for n in range(60)])
    frames[..., 20, 30] = 0.5  # a hot pixel is in them all
    found = choice(frames)
    assert sorted(found.used) == shown
    assert set(found.left_out.values()) == {"the scene is not in it"}


@pytest.mark.parametrize("frames", [6, 30])
@pytest.mark.parametrize("turn", ["half", "slow"])
def test_frames_may_be_turned(tmp_path, turn, frames):
    angles = (
        np.linspace(-0.3, 0.3, frames)
        if turn == "slow"
        else math.pi * (np.arange(frames) >= frames // 3)
    )
    given = seen([planet(48, 80 + 6 * (-1) ** n, angle) for n, angle in enumerate(angles)])
    result = kmtorch.deblur_frames(recorded(tmp_path / "a.ser", given), "fast", **QUICK)
    assert not result.left_out
    assert gain_on(result, planet()) > 1.5


def test_a_scene_that_fills_the_frame_is_found_at_its_angle_and_others_are_not_turned():
    scene, degrees = photograph("camera", 240, 60, 120)[0].numpy(), [0, 4, -7, 12, 180, 185]
    found = choice(seen([ndimage.rotate(scene, d, reshape=False)[50:-50, 50:-50] for d in degrees]))
    angles = np.degrees([look.angle for look in found.looks])
    assert (angles - angles[0] - degrees + 90) % 360 - 90 == pytest.approx(0 * angles, abs=0.5)
    kernels = kmtorch.simulate.shake_kernels(8, 15)
    shakes = kmtorch.blur(torch.tensor(scene).expand(8, 1, -1, -1), kernels)
    assert not choice(shakes).poses().angle.any()


@pytest.mark.brief
def test_a_further_frame_costs_a_few_operations_and_no_wait(tmp_path):
    def counted(frames):
        given = recorded(tmp_path / f"{frames}.ser", seen([planet()[16:80, 48:112]] * frames))
        return count(lambda: kmtorch.deblur_frames(given, "fast", rounds=1, **QUICK))

    _, few, many = map(counted, (30, 30, 70))
    assert many.operations - few.operations < 40 * 30
    assert many.synchronisations - few.synchronisations < 10


def test_a_sers_white_holds_for_frames_that_few_show(tmp_path):
    counts = np.random.default_rng(0).integers(0, 200, (40, 16, 16)) * 16
    counts[13, 4:9, 4:9] = 60000
    frames = io.read(write_ser(tmp_path / "a.ser", counts, 0, 12)).pixels
    assert np.allclose(frames[:, 0], counts / 65535)


@pytest.mark.parametrize("flagged", [True, False])
def test_interlaced_frames_come_as_their_fields(tmp_path, flagged):
    fields = seen([planet(48, 60 + 5 * n) for n in range(8)]).clamp(0, 1)
    frames = fields[::2].clone()
    frames[..., 1::2, :] = fields[1::2, :, 1::2]
    if flagged:
        path = write_video(
            tmp_path / "a.mp4", frames, "libx264", "yuv420p", crf="4", flags="+ildct+ilme"
        )
    else:
        path = write_video(tmp_path / "a.avi", frames, "ffv1", "gray")
    recording = io.Recording(path)
    assert "interlaced" in recording.remark
    assert metrics.psnr(torch.stack(list(recording))[:, :1], fields).min() > 38


@pytest.mark.parametrize(
    ("aspect", "shape"), [(Fraction(4, 3), (96, 128)), (Fraction(8, 9), (108, 96))]
)
def test_pixels_are_made_square(tmp_path, aspect, shape):
    with av.open(str(path := tmp_path / "a.mp4"), "w") as file:
        stream = file.add_stream("libx264", 25)
        stream.height, stream.width, stream.codec_context.sample_aspect_ratio = 96, 96, aspect
        file.mux(stream.encode(av.VideoFrame.from_ndarray(np.zeros((96, 96), "u1"), "gray")))
        file.mux(stream.encode())
    with pytest.warns(io.FileWarning, match="square"):
        assert io.read(path).pixels.shape[2:] == shape


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("name", ["a.avi", "a.ser"])
def test_a_mosaic_in_a_grey_recording_is_recognised_or_named(tmp_path, name, pattern):
    colour = shaken(colour=True)[0].clamp(0, 1)[None] * torch.tensor([1, 0.9, 0.7])[:, None, None]
    mosaic = sampled(colour.expand(2, -1, -1, -1), pattern)
    if name == "a.avi":
        write_video(tmp_path / name, mosaic, "rawvideo", "gray")
    else:
        recorded(tmp_path / name, mosaic)
    guessed, named, plain = (
        io.Recording(tmp_path / name, bayer=b) for b in (None, pattern.lower(), "none")
    )
    assert pattern in guessed.remark
    assert min(agreement(next(iter(r)), colour[0]) for r in (guessed, named)) > 35
    assert (named.remark, len(next(iter(plain)))) == (None, 1)


@pytest.mark.parametrize("suffix", ["png", "tif", "fits"])
def test_the_flag_names_the_mosaic_of_a_still(tmp_path, suffix, capsys):
    colour = shaken(colour=True)[0].clamp(0, 1)
    io.write(source := tmp_path / f"a.{suffix}", sampled(colour[None], "GRBG"))
    assert run("deblur", source, "-o", tmp_path / "b.tif", "--bayer", "GRBG", *FAST) == 0
    means = io.read(tmp_path / "b.tif").pixels[0].mean((1, 2))
    assert torch.allclose(means, colour.mean((1, 2)), atol=0.01)
    assert run("deblur", tmp_path / "b.tif", "-o", tmp_path / "c.tif", "--bayer", "GRBG") == 1
    assert "in colour already" in capsys.readouterr().err
    assert run("deblur", source, "-o", tmp_path / "c.tif", "--bayer", "RGBG") == 2
