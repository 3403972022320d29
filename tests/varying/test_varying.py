"""Blur that changes across the image."""

import json
from functools import cache

import numpy as np
import pytest
import scipy.ndimage
import torch
from matplotlib.figure import Figure

import kmtorch
from kmtorch import Field, IgnoredSettingWarning, io, metrics, simulate
from kmtorch.kernels.gaussians import to_kernel
from kmtorch.priors.sparse import Sparse
from kmtorch.varying import poses
from kmtorch.varying.patches import PatchGrid
from tests.helpers import (
    QUICK,
    ROOT,
    agreement,
    gain,
    observed,
    photograph,
    rand,
    results,
    run,
    shaken,
)

SHAPE = 320, 384


@cache
def case(kind):
    sharp = photograph("astronaut", 384, 0, 60)[:, : SHAPE[0]].mean(0, keepdim=True)
    field = simulate.varying_field(kind, SHAPE, 13, seed=1)
    return simulate.add_noise(kmtorch.blur(sharp, field)), sharp, field


@cache
def solved(kind):
    return kmtorch.deblur(case(kind)[0], varying=True, kernel_size=19)


@pytest.mark.parametrize("cells", [(3, 4), (1, 2), (20, 2)])
@pytest.mark.parametrize("boundary", ["reflect", "zeros"])
def test_the_operator_is_a_convolution_per_pixel(cells, boundary):
    image, kernels = rand(17, 22), rand(*cells, 5, 3, seed=1)
    padded = np.pad(image, ((2, 2), (1, 1)), "symmetric" if boundary == "reflect" else "constant")
    taps, expected = np.indices((5, 3)), np.zeros((17, 22))
    for y, x in np.ndindex(17, 22):
        node = [
            np.full((5, 3), (p + 0.5) * n / side - 0.5)
            for p, n, side in zip((y, x), cells, (17, 22), strict=True)
        ]
        kernel = scipy.ndimage.map_coordinates(kernels, [*node, *taps], order=1, mode="nearest")
        expected[y, x] = (padded[y : y + 5, x : x + 3] * kernel[::-1, ::-1]).sum()
    np.testing.assert_allclose(
        kmtorch.blur(image, kernels, boundary=boundary), expected, atol=1e-10
    )


def test_autograd_gives_the_adjoint_and_the_kernels_gradient(device):
    x, y, kernels = (
        rand(*s, seed=i).to(device) for i, s in enumerate([(2, 9, 11), (2, 9, 11), (2, 3, 3, 3)])
    )
    _, pulled = torch.autograd.functional.vjp(lambda v: kmtorch.blur(v, kernels), 0 * x, y)
    assert (kmtorch.blur(x, kernels) * y).sum().item() == pytest.approx((x * pulled).sum().item())
    assert torch.autograd.gradcheck(
        kmtorch.blur, (x.requires_grad_(), kernels.requires_grad_()), fast_mode=True
    )


def test_a_pose_turns_as_a_camera_does_and_keeps_the_centroid():
    parameters = 2 * rand(1, 5, 16) - 1
    places = 2 * rand(1, 7, 2, seed=1) - 1
    local = poses.at(parameters, places)
    assert ((local.log_mass.softmax(-1) * local.x).sum(-1).std()) < 1e-12
    for part, halves in zip(
        moments(local), moments(poses.at(poses.split(parameters, 10), places)), strict=True
    ):
        torch.testing.assert_close(part, halves)
    rolling = torch.zeros(1, 1, 16).double()
    rolling[..., 8] = 4
    right, top = to_kernel(poses.at(rolling, torch.eye(2).double()[None]), 21)[0]
    assert right[:, 10].sum() > 0.8
    torch.testing.assert_close(top, right.T)


def moments(gaussians):
    log_mass, x, y, xx, xy, yy = gaussians
    return [(log_mass.softmax(-1) * m).sum(-1) for m in (x, y, xx + x * x, xy + x * y, yy + y * y)]


@pytest.mark.parametrize("kind", ["roll", "lens", "tilt"])
def test_a_field_beats_one_kernel(kind):
    (blurred, sharp, true), result = case(kind), solved(kind)
    uniform = kmtorch.deblur(blurred, kernel_size=19)
    assert result.status == "ok"
    assert uniform.status == "varying"
    assert uniform.field is None
    assert gain(result.image, uniform.image, sharp) > 0.7
    assert metrics.kernel_similarity(result.field.grid(3, 3), true.grid(3, 3)).mean() > 0.85
    torch.testing.assert_close(result.kernel, result.field.render(159.5, 191.5))
    # Undistorted: no part needs a shift of its own.
    assert metrics.psnr(result.image, sharp) > metrics.psnr(blurred, sharp) + 0.5


def test_a_uniform_blur_loses_nothing_and_a_batch_keeps_its_order():
    even, sharp = observed("camera", simulate.shake_kernels(1, 9, seed=2)[0], 384)
    even, sharp = even[:, : SHAPE[0]], sharp[:, : SHAPE[0]]
    batch = kmtorch.deblur(torch.stack([case("roll")[0], even]), varying=True, kernel_size=19)
    plain = kmtorch.deblur(even, kernel_size=19)
    assert plain.status == "ok"
    assert gain(batch.image[1], plain.image, sharp) > -0.2
    assert metrics.kernel_similarity(batch[1].field.render(0, 0), plain.kernel) > 0.95
    assert agreement(batch.image[0], solved("roll").image) > 38
    again = kmtorch.blur(batch.image, batch.field)
    assert min(agreement(again[0], case("roll")[0]), agreement(again[1], even)) > 36


def test_a_known_field_is_undone_without_seams(device):
    blurred, sharp, field = case("roll")
    restored = kmtorch.deconvolve(blurred.to(device), field)
    assert gain(restored, kmtorch.deconvolve(blurred, field.grid(1, 1)[0, 0]), sharp) > 3
    kernel = simulate.shake_kernels(1, 9)[0]
    even = simulate.add_noise(kmtorch.blur(sharp, kernel))
    whole, patched = (kmtorch.deconvolve(even, k) for k in (kernel, kernel.expand(2, 2, -1, -1)))
    steps = (patched - whole)[0, 16:-16, 16:-16].diff().square().mean(0).sqrt()
    assert steps.max() < 2.5 * steps.median()
    assert gain(patched, whole, sharp) > -0.3


def test_tiles_and_bars_do_not_move_a_field():
    blurred, sharp, field = case("tilt")
    whole, tiled = (
        kmtorch.deconvolve(blurred, field, tile_size=side, last_steps=4) for side in (1024, 128)
    )
    assert agreement(tiled, whole) > 80
    framed = kmtorch.deblur(
        torch.nn.functional.pad(blurred, (60, 0, 0, 30)), varying=True, kernel_size=19
    )
    assert framed.field.shape == (350, 444)
    # The bars move the patches, so the field is held against the true one, where it differs most.
    for row, column in ((40, 40), (40, 344), (280, 40), (280, 344)):
        similar = metrics.kernel_similarity(
            framed.field.render(row, column + 60), field.render(row, column)
        )
        assert similar > 0.75


@pytest.mark.parametrize("shape", [(512, 768), (6000, 4000), (200, 40000)])
def test_the_patches_of_any_frame_are_few(shape):
    assert 12 <= np.prod(PatchGrid().counts(shape, 31)) <= 36


def test_a_field_follows_the_inputs_device_and_dtype(device):
    blurred = case("roll")[0].double().to(device)
    with torch.device("meta"):
        result = kmtorch.deblur(blurred, "fast", varying=True, kernel_size=19)
        corners = result.field.grid(2, 2)
        burst = kmtorch.deblur_frames(torch.stack([blurred, blurred, 0 * blurred]), "fast", **QUICK)
    assert (corners.dtype, corners.device) == (blurred.dtype, blurred.device)
    assert metrics.kernel_similarity(corners[0, 0], corners[1, 1]) < 0.9
    assert burst.kernel.device == blurred.device


def test_a_small_image_gets_one_kernel_everywhere():
    blurred = shaken()[0][:, :90]
    result = kmtorch.deblur(blurred, "fast", varying=True, **QUICK)
    assert torch.equal(result.image, kmtorch.deblur(blurred, "fast", **QUICK).image)
    torch.testing.assert_close(result.field.render(3, 100), result.kernel)
    with pytest.warns(IgnoredSettingWarning, match="varying is ignored"):
        assert kmtorch.deblur(blurred, "paper", varying=True).field is None


def test_a_field_is_saved_loaded_and_drawn(tmp_path):
    for field in (solved("roll").field, case("roll")[2]):
        field.save(tmp_path / "f.json")
        assert torch.equal(io.read_kernel(tmp_path / "f.json").grid(2, 3), field.grid(2, 3))
        side = field.render(0, 0).shape[-1]
        axes = field.plot(Figure().subplots())
        assert axes.images[0].get_array().shape == (5 * side, 6 * side)
    content = json.loads((tmp_path / "f.json").read_text())
    for change, text in (({"version": 2}, "newer kmtorch"), ({"kernels": [[1.0]]}, "no grid")):
        (tmp_path / "f.json").write_text(json.dumps(content | change))
        with pytest.raises(ValueError, match=text):
            Field.load(tmp_path / "f.json")
    with pytest.raises(ValueError, match="is for 320×384 pixels"):
        kmtorch.blur(rand(50, 50), field)


def test_version_1_of_the_field_opens():
    field = Field.load(ROOT / "tests/formats/field_v1.json")
    assert field.shape == (10, 21)
    assert field.mixture(4, 5).means.tolist() == [[-0.5, 0.0]]


def test_the_simulator_the_command_line_and_the_scores(tmp_path, capsys):
    io.write(tmp_path / "scene.png", case("roll")[1])
    options = "--kind", "roll", "--strengths", 13, "--frames", 1
    assert run("simulate", tmp_path / "scene.png", "-o", tmp_path / "set", *options) == 0
    quick = "--kernel-size", 19, "--varying"
    assert run("evaluate", tmp_path / "set", *quick, "-o", tmp_path / "results.csv") == 0
    (row,) = results(tmp_path)
    assert float(row["gain"]) > 2
    assert float(row["kernel_similarity"]) > 0.75
    assert float(row["error_ratio"]) > 1
    (blurred,) = (tmp_path / "set/blurred").iterdir()
    assert run("deblur", blurred, "-o", tmp_path / "a.png", *quick, "--save-kernel") == 0
    assert (tmp_path / "a.png.field.png").exists()
    assert (
        run("deblur", blurred, "-o", tmp_path / "b.png", "--kernel", tmp_path / "a.png.field.json")
        == 0
    )
    assert (
        gain(io.read(tmp_path / "b.png").pixels[0], io.read(blurred).pixels[0], case("roll")[1]) > 2
    )


def test_a_colour_prior_gets_colour_patches():
    class InColour(Sparse):
        colour = True

        def __call__(self, problem):
            channels.add(problem.blurred.shape[1])
            return super().__call__(problem)

    channels = set()
    blurred = shaken(colour=True)[0]
    result = kmtorch.deblur(blurred, "fast", prior=InColour(), varying=True, **QUICK)
    assert channels == {3}
    assert result.field.shape == (128, 128)
