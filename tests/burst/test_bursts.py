"""Local warps, the choice of frames, and recordings."""

import sys
import weakref

import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage.registration import phase_cross_correlation

import kmtorch
from kmtorch import io, metrics, simulate
from kmtorch.burst import culling
from kmtorch.burst.culling import Culling
from kmtorch.burst.flow import Flow, reduced
from kmtorch.burst.stacking import Stacking
from kmtorch.io.bayer import demosaic
from kmtorch.observe.statistics import StatisticsEstimator
from tests.helpers import (
    FAST,
    QUICK,
    agreement,
    gain,
    photograph,
    run,
    shaken,
    turbulent,
    write_ser,
    write_video,
)


def warp(rms, side, seed):
    """Pixels down and right, smooth over about 25 of them."""
    field = scipy.ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(2, side, side)), (0, 14, 14), mode="wrap"
    )
    return field * rms / field.std()


def bent(image, field):
    places = np.indices(image.shape[-2:]) + field
    return torch.tensor(scipy.ndimage.map_coordinates(image[0], places, mode="reflect"))[None]


def boiling(count=8, rms=1.2):
    sharp = shaken()[1]
    fields = np.stack([warp(rms, 128, seed) for seed in range(count)])
    frames = torch.stack([bent(sharp, field) for field in fields - fields.mean(0)])
    return simulate.add_noise(
        kmtorch.blur(frames, simulate.turbulence_kernels(count, 3, size=21))
    ), sharp


def test_the_flow_is_the_warp_to_a_fraction_of_a_pixel():
    frame = kmtorch.blur(photograph("gravel", 160), simulate.defocus_kernels(1, 2)[0])
    field = warp(1.5, 160, 0)
    small, reference = reduced(frame[None]), reduced(bent(frame, field)[None])
    flow = Flow()(small, torch.ones_like(small), reference)
    found = torch.nn.functional.interpolate(flow, 160, mode="bilinear")[0].flip(0)
    assert (found - torch.tensor(field))[:, 12:-12, 12:-12].square().mean().sqrt() < 0.4


def test_warps_are_removed_and_the_geometry_is_kept(device):
    frames, sharp = boiling()
    given = frames.to(device)
    default, rigid = (
        kmtorch.deblur_frames(given, **QUICK, **{"prepare.unwarp": on}).image
        for on in (True, False)
    )
    assert torch.equal(given.cpu(), boiling()[0])
    assert default.isfinite().all()
    assert gain(default, rigid, sharp) > 2
    assert metrics.psnr(default.cpu(), sharp) > metrics.psnr(rigid.cpu(), sharp) + 1
    pair = sharp[0].numpy(), default[0].cpu().numpy()
    offset = phase_cross_correlation(*pair, upsample_factor=100, normalization=None)[0]
    assert np.abs(offset).max() < 0.2  # rounding alone moves it between 0.05 and 0.11 px


def test_the_trace_says_whether_frames_were_straightened():
    warped, rigid = (kmtorch.deblur_frames(f, "fast") for f in (boiling()[0], turbulent(4, 9)[0]))
    assert "warped frames" in repr(warped.trace) and "warped" not in repr(rigid.trace)


def test_a_corner_that_no_frame_covers_is_no_gap():
    blurred = shaken()[0]
    frames = torch.stack([blurred[:, 8:, 8:], blurred[:, :-8, :-8]])
    result = kmtorch.deblur_frames(frames, "fast", **QUICK)
    assert result.shifts.abs().min() == 4
    assert result.image.isfinite().all()


def test_frames_without_a_warp_are_not_resampled():
    frames = turbulent(4, 9)[0]
    on, off = (
        kmtorch.deblur_frames(frames, "fast", **{"prepare.unwarp": on}).image
        for on in (True, False)
    )
    assert torch.equal(on, off)


def graded(radii=(3, 1, 4, 2, 5, 1.5)):
    kernels = torch.cat([simulate.defocus_kernels(1, r, size=15) for r in radii])
    return simulate.add_noise(kmtorch.blur(shaken()[1].expand(len(radii), -1, -1, -1), kernels))


@pytest.mark.parametrize(("best", "used"), [(2, (1, 5)), ("50%", (1, 5, 3)), ("1%", (1,))])
def test_the_best_frames_are_the_sharpest_and_not_the_noisiest(best, used):
    frames = graded()
    frames[4] = simulate.add_noise(frames[4], read_noise=0.08)
    result = kmtorch.deblur_frames(frames, "fast", best=best, **QUICK)
    assert (result.used, result.left_out) == (used, {})
    alone = kmtorch.deblur_frames(frames[sorted(used)], "fast", **QUICK)
    assert torch.equal(result.image, alone.image)
    assert torch.equal(result.kernel[sorted(used)], alone.kernel)
    assert result.kernel[0, 7, 7] == 1
    torch.testing.assert_close(result.mixture.render(), result.kernel, atol=1e-4, rtol=0.01)


@pytest.mark.parametrize("best", [0, "0%", "101%", "half", 0.5, True])
def test_a_wrong_best_is_named(best):
    with pytest.raises((TypeError, ValueError), match="best must"):
        kmtorch.deblur_frames(graded(), best=best)


@pytest.mark.parametrize("unit", [1, 1e-20, 1e9])
def test_bad_frames_are_left_out_and_named(unit):
    good = graded()
    cloud, noise = 0.6 + 0.2 * good[0], simulate.add_noise(0 * good[0], read_noise=0.2)
    bad = [0 * good[0], cloud, noise, photograph("coins"), good[0] * torch.nan]
    frames = torch.cat([torch.stack(bad), good]) * unit
    result = kmtorch.deblur_frames(frames, "fast", **QUICK)
    words = {index: cause.split()[:2][-1] for index, cause in result.left_out.items()}
    assert words == {0: "blank", 1: "fainter", 2: "scene", 3: "scene", 4: "blank"}
    assert torch.equal(result.image, kmtorch.deblur_frames(frames[5:], "fast", **QUICK).image)


def test_a_long_stream_is_stacked_without_being_held(monkeypatch):
    monkeypatch.setattr(culling, "BATCH_VALUES", 128 * 128)  # two frames
    frames, sharp = boiling(6)
    alive, most = weakref.WeakSet(), []

    def stream():
        return culling.in_batches(read())

    def read():
        for index in range(60):
            frame = frames[index % 6].roll((index % 5 - 2, index % 3 - 1), (1, 2))
            frame = simulate.add_noise(frame, read_noise=0.02, seed=index)
            alive.add(frame.untyped_storage())
            most.append(len(alive))
            yield frame

    choice = Culling()(stream, lambda count: count)
    stacks = Stacking(most=3)(stream, choice, Flow(), StatisticsEstimator(), None)
    assert stacks.shape == (3, 1, 128, 128)
    assert max(most) <= 4
    assert gain(stacks.nanmean(0), frames.mean(0), sharp) > 0.5


def colour_frames():
    return torch.stack([shaken(seed, colour=True)[0][:, :96] for seed in range(3)]).clamp(0, 1)


@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize(
    ("bits", "white", "order"),
    [
        (8, 255, "<"),
        (16, 65535, "<"),
        (16, 65535, ">"),
        (12, 4095, "<"),
        (12, 4095, ">"),
        (12, 65535, "<"),
    ],
)
@pytest.mark.parametrize("colour", [0, 100, 101])
def test_ser_in_either_byte_order_whatever_its_flag(colour, bits, white, order, flag, tmp_path):
    expected = colour_frames()[:, : 3 if colour else 1]
    stored = (expected.flip(1) if colour == 101 else expected).movedim(1, -1).numpy() * white
    picture = io.read(write_ser(tmp_path / "a.ser", stored.round(), colour, bits, order, flag))
    torch.testing.assert_close(picture.pixels, expected, atol=0.6 / white, rtol=0)
    assert picture.dtype.itemsize == (1 if bits == 8 else 2)


@pytest.mark.parametrize(("code", "pattern"), list(enumerate(["RGGB", "GRBG", "GBRG", "BGGR"], 8)))
def test_a_mosaic_gives_its_colours(code, pattern, tmp_path):
    def sampled(images):
        mosaic = torch.empty_like(images[:, 0])
        for place, colour in enumerate(pattern):
            site = ..., slice(place // 2, None, 2), slice(place % 2, None, 2)
            mosaic[site] = images[:, "RGB".index(colour)][site]
        return mosaic

    frames = colour_frames()
    path = write_ser(tmp_path / "a.ser", (sampled(frames) * 65535).numpy(), code, 16)
    assert agreement(io.read(path).pixels[0], frames[0]) > 38
    # Exact where each channel is the same quadratic but for an offset.
    y, x = torch.meshgrid(*[torch.arange(12.0).double()] * 2, indexing="ij")
    smooth = (x * x + 3 * y * y - x * y) + torch.tensor([0, 50, -20])[:, None, None]
    inside = ..., slice(2, -2), slice(2, -2)
    found = demosaic(sampled(smooth[None])[0], pattern)
    assert (found - smooth)[inside].abs().max() < 3


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "channels"),
    [
        ("a.avi", "rawvideo", "bgr24", 3),
        ("a.AVI", "ffv1", "gray16le", 1),
        ("a.mp4", "mpeg4", "yuv420p", 3),
        ("a.mov", "png", "gray", 1),
    ],
)
def test_videos_give_their_frames(name, codec, pixels, channels, tmp_path):
    frames = colour_frames()[:, :channels]
    picture = io.read(write_video(tmp_path / name, frames, codec, pixels))
    assert picture.pixels.shape == frames.shape
    assert picture.dtype == ("uint16" if "16" in pixels else "uint8")
    assert metrics.psnr(picture.pixels, frames).min() > (30 if codec == "mpeg4" else 50)


def test_faulty_recordings_are_named(tmp_path, monkeypatch):
    frames = np.ones((3, 8, 8))
    (tmp_path / "list.mp4").write_text("#EXTM3U\n#EXTINF:1,\nother.ts\n")
    (tmp_path / "empty.avi").touch()
    (tmp_path / "text.ser").write_text("x" * 200)
    write_ser(tmp_path / "cyan.ser", frames, 16, 8)
    write_ser(tmp_path / "deep.ser", frames, 0, 32)
    causes = {"list.mp4": "no MP4", "empty.avi": "no AVI", "text.ser": "no SER header"}
    for name, text in (causes | {"cyan.ser": "colour code 16", "deep.ser": "32 bits"}).items():
        with pytest.raises(io.FileError, match=f"{name}.*{text}"):
            io.Recording(tmp_path / name)
    with pytest.warns(UserWarning, match="3 of its 9 frames"):
        assert len(io.read(write_ser(tmp_path / "cut.ser", frames, 0, 8, count=9)).pixels) == 3
    with pytest.raises(io.FileError, match="over the limit"):
        io.read(write_ser(tmp_path / "long.ser", frames, 0, 8), max_pixels=100)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(io.FileError, match=r"needs av.*kmtorch\[video\]"):
        io.Recording(tmp_path / "empty.avi")


def test_a_recording_on_the_command_line(tmp_path, capsys):
    frames, sharp = boiling(30)
    frames[7:10] = 0
    path = write_ser(tmp_path / "sky.ser", frames[:, 0].clamp(0, 1).numpy() * 65535, 0, 16)
    assert run("deblur", path, "-o", tmp_path / "out", *FAST) == 1
    assert "--frames" in capsys.readouterr().err
    assert run("deblur", path, "-o", tmp_path / "out", "--best", "2") == 2
    assert run("deblur", path, "-o", tmp_path / "out", "--frames", "--best", "95%", *FAST) == 0
    assert "sky.ser, frames 7 to 9: left out: blank" in capsys.readouterr().err
    picture = io.read(tmp_path / "out" / "sky.png")
    assert picture.dtype == "uint16"
    assert gain(picture.pixels[0], frames[0], sharp) > 4


@pytest.mark.parametrize("count", [6, 30])  # the longer one is stacked
@pytest.mark.parametrize("rms", [1e-6, 1.2])
def test_a_burst_lies_whole_at_its_mean_position(count, rms, tmp_path):
    frames, sharp = boiling(count, rms)
    frames[1::2] = frames[1::2].roll((1, 3), (2, 3))
    path = write_ser(tmp_path / "a.ser", frames[:, 0].clamp(0, 1).numpy() * 65535, 0, 16)
    image = kmtorch.deblur_frames(io.Recording(path), "fast", **QUICK).image
    assert image.isfinite().all()
    window = np.outer(np.hanning(128), np.hanning(128))
    views = ((x[0] - x.mean()).numpy() * window for x in (image, sharp))
    shift = phase_cross_correlation(*views, upsample_factor=20, normalization=None)[0]
    assert shift == pytest.approx([0.5, 1.5], abs=0.2)


def test_a_border_that_only_the_first_frame_lacks_is_restored():
    frames = graded()
    frames[0, :, :, -5:] = torch.nan
    assert kmtorch.deblur_frames(frames, "fast", **QUICK).image.isfinite().all()


def test_a_bad_file_of_a_burst_is_named(tmp_path, capsys):
    for index, frame in enumerate([*graded(), photograph("coins")]):
        io.write(tmp_path / "in" / f"{index}.png", frame)
    assert run("deblur", tmp_path / "in", "-o", tmp_path / "one.png", "--frames", *FAST) == 0
    assert "6.png: left out: the scene is not in it" in capsys.readouterr().err
