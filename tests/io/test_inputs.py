"""The kinds of input that the public functions take, and what a result does for its user."""

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from PIL import Image

import kmtorch
from kmtorch import io
from kmtorch.config.settings import NON_BLIND, SETTINGS, KnownSettings, Settings
from tests.helpers import agreement, shaken

pytestmark = pytest.mark.brief

QUICK = {"method": "fast", "kernel_size": 9, "rounds": 1, "keep_sharp": False}


def image(seed=0, side=64):
    return shaken(seed, colour=True)[0][:, 20 : 20 + side, 30 : 30 + side + 6].clamp(0, 1)


def test_integer_tensors_come_back_as_arrays_of_their_type_do():
    stored = (image() * 255).round().byte()
    result = kmtorch.deblur(stored, **QUICK).image
    assert result.dtype == torch.uint8
    assert np.array_equal(
        result.permute(1, 2, 0), kmtorch.deblur(stored.permute(1, 2, 0).numpy(), **QUICK).image
    )


def test_a_file_is_deblurred_and_saved_as_it_came(tmp_path):
    io.write(path := tmp_path / "a.png", image(), depth="uint16")
    picture = io.read(path)
    results = [
        kmtorch.deblur(given, **QUICK) for given in (path, str(path), picture, picture.pixels[0])
    ]
    assert all(torch.equal(result.image, results[0].image) for result in results)
    results[0].save(tmp_path / "b.png")
    saved = io.read(tmp_path / "b.png")
    assert saved.dtype == np.uint16
    assert agreement(saved.pixels[0], results[0].image.clamp(0, 1)) > 90
    with pytest.raises(io.FileError, match="exists"):
        results[0].save(path)


def test_a_list_gives_each_image_its_own_result_in_order():
    given = [image(0), Image.fromarray((image(1, 50)[0] * 255).byte().numpy()), image(2)]
    steps = []
    results = kmtorch.deblur(given, noise=[0.01, 0.02, 0.03], callback=steps.append, **QUICK)
    assert [float(result.noise) for result in results] == pytest.approx([0.01, 0.02, 0.03])
    assert results[1].image.size == (56, 50)
    assert agreement(results[2].image, kmtorch.deblur(given[2], noise=0.03, **QUICK).image) > 35
    assert {step.images for step in steps} == {(0, 2), (1,)}
    with pytest.raises(ValueError, match="entry 0 is a batch"):
        kmtorch.deblur([image()[None]])


class Labelled:
    """Like xarray's arrays, it is no ndarray but turns into one."""

    def __init__(self, values):
        self.values, self.ndim = values, values.ndim

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, Labelled])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_the_channels_may_lie_along_any_axis(kind, axis, tmp_path):
    plain = kmtorch.deblur(image(), **QUICK).image.numpy()
    result = kmtorch.deblur(kind(np.moveaxis(image().numpy(), 0, axis)), channel_axis=axis, **QUICK)
    assert np.array_equal(result.image, np.moveaxis(plain, 0, axis))
    result.save(tmp_path / "a.tif")
    assert np.array_equal(io.read(tmp_path / "a.tif").pixels[0], plain)


def test_unlikely_channels_get_a_warning_and_a_wrong_axis_an_error(recwarn):
    bands, kernel = np.random.default_rng(0).random((12, 16, 16)), np.ones((3, 3)) / 9
    assert kmtorch.blur(bands, kernel, channel_axis=0).shape == bands.shape
    assert not recwarn
    with pytest.warns(UserWarning, match="16 channels"):
        kmtorch.blur(bands, kernel)
    with pytest.raises(ValueError, match="channel_axis=3"):
        kmtorch.deblur(bands, channel_axis=3)


def test_frames_may_be_a_list():
    frames = [image(), image().roll(1, 2)]
    assert torch.equal(
        *(kmtorch.deblur_frames(f, **QUICK).image for f in (frames, torch.stack(frames)))
    )
    with pytest.raises(ValueError, match="frame 1"):
        kmtorch.deblur_frames([image(), image(side=50)])


def test_editors_and_help_know_every_setting():
    assert Settings.__optional_keys__ == set(SETTINGS)
    assert KnownSettings.__optional_keys__ == set(NON_BLIND)
    assert all(f"{name}: " in kmtorch.deblur.__doc__ for name in SETTINGS)


@pytest.mark.parametrize("batched", [False, True])
def test_a_result_prints_shows_and_moves(batched):
    result = kmtorch.deblur(torch.stack([image(), image(1)]) if batched else image(), **QUICK)
    assert len(repr(result)) < 300
    assert "status=" in repr(result)
    assert result._repr_png_().startswith(b"\x89PNG")
    pyplot.close(figure := result.plot())
    assert len(figure.axes) == 2 * (1 + batched)
    moved = result.to("meta")
    assert all(part.is_meta for part in (moved.image, moved.kernel, moved.mixture.means))
