import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kmtorch
from kmtorch import ops, simulate
from kmtorch.config.registry import LAST_PASSES
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution
from tests.helpers import agreement, gain, photograph, rand, shaken

MODES = {"reflect": "reflect", "replicate": "nearest", "zeros": "constant", "circular": "wrap"}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(list(MODES)), st.tuples(*[st.integers(7, 14)] * 2, *[st.integers(1, 7)] * 2))
def test_blur_is_scipys_convolution(boundary, sizes):
    image, kernel = rand(*sizes[:2]), rand(*sizes[2:], seed=1)
    expected = scipy.ndimage.convolve(image, kernel, mode=MODES[boundary])
    np.testing.assert_allclose(kmtorch.blur(image, kernel, boundary=boundary), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(32, 32), (33, 33), (32, 37)])
@pytest.mark.parametrize("size", [(5, 5), (4, 4), (5, 6)])
def test_an_impulse_goes_there_and_back(shape, size, device):
    image, kernel = torch.zeros(shape).double().to(device), rand(*size).to(device) ** 4
    image[14, 17] = 1
    kernel = kernel / kernel.sum()
    blurred = kmtorch.blur(image, kernel)
    top, left = 14 - size[0] // 2, 17 - size[1] // 2
    torch.testing.assert_close(blurred[top : top + size[0], left : left + size[1]], kernel)
    assert (kmtorch.nn.Deconvolve(1e-9)(blurred, kernel) - image).abs().max() < 1e-3
    assert kmtorch.deconvolve(blurred, kernel).argmax() == image.argmax()


@pytest.mark.parametrize("shape", [(8, 9), (7, 10)])
def test_the_latent_update_is_the_dense_solve(shape, device):
    blurred, kernel, weight = rand(*shape), rand(3, 4, seed=1), 0.03
    basis = np.eye(blurred.numel()).reshape(-1, *shape)

    def matrix(operator):
        return np.stack([operator(unit).ravel() for unit in basis], 1)

    k = matrix(lambda u: scipy.ndimage.convolve(u, kernel, mode="wrap"))
    dx, dy = (matrix(lambda u, a=axis: np.roll(u, -1, a) - u) for axis in (0, 1))
    normal = k.T @ k + weight * (dx.T @ dx + dy.T @ dy + np.eye(len(k)))
    expected = np.linalg.solve(normal, k.T @ blurred.numpy().ravel()).reshape(shape)
    layer = kmtorch.nn.Deconvolve(weight, periodic=True).to(device)
    np.testing.assert_allclose(
        layer(blurred.to(device), kernel).detach().cpu(), expected, atol=1e-6
    )


@pytest.mark.parametrize("channels", [1, 3])
def test_the_operator_is_its_dense_matrix_for_frames_channels_and_a_halo(channels):
    shape, kernel, share = (6, 8), rand(1, 2, channels, 3, 2), rand(1, 2, 1, 1, seed=1)
    wide, basis = rand(5, 5, seed=2), np.eye(48).reshape(-1, *shape)
    blur = Convolution.of(kernel, shape, (share, fourier.otf(wide, shape)))
    image, frames = rand(1, 3, *shape, seed=3), rand(1, 2, 3, *shape, seed=4)
    right = blur.adjoint_spectrum(fourier.forward(frames))
    found = (
        blur.forward(image),
        blur.adjoint(frames),
        fourier.inverse(blur.solve(right, 0.2, 0.1), shape),
    )

    def matrix(taps):
        return np.stack([scipy.ndimage.convolve(u, taps, mode="wrap").ravel() for u in basis], 1)

    slopes = np.vstack([matrix([[1, -1]]), matrix([[1], [-1]])])
    for c in range(3):
        parts = zip(kernel[0, :, c % channels], share.flatten().tolist(), strict=True)
        h = np.vstack([(1 - s) * matrix(k) + s * matrix(wide) for k, s in parts])
        back = h.T @ frames[0, :, c].numpy().ravel() / 2
        normal = h.T @ h / 2 + 0.2 * slopes.T @ slopes + 0.1 * np.eye(48)
        expected = h @ image[0, c].numpy().ravel(), back, np.linalg.solve(normal, back)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours[..., c, :, :].flatten(), theirs, atol=1e-9)


def test_differences_and_their_adjoint(device):
    image, field = rand(2, 1, 6, 7).to(device), rand(2, 2, 1, 6, 7, seed=1).to(device)
    slopes = ops.gradient(image)
    torch.testing.assert_close((slopes * field).sum(), (image * ops.gradient_adjoint(field)).sum())
    torch.testing.assert_close(slopes, ops.gradient(image.requires_grad_()))


def test_over_relaxation_reaches_the_same_optimum_sooner():
    blurred, _, kernel = shaken()

    def restored(steps, relaxation):  # total variation is convex, so it has one optimum
        settings = {"last_pass.steps": steps, "last_pass.relaxation": relaxation}
        return kmtorch.deconvolve(blurred, kernel, last_pass="tv", **settings)

    optimum = restored(400, 1)
    plain, relaxed, late = (
        (restored(*run) - optimum).norm() for run in ((20, 1), (20, 1.6), (250, 1.6))
    )
    assert late < relaxed / 3 < 0.9 * plain / 3


@pytest.mark.parametrize("last_pass", sorted(LAST_PASSES.keys() - {"stars"}))
def test_every_last_pass_deblurs(last_pass, device):
    blurred, sharp, kernel = shaken(colour=True)
    restored = kmtorch.deconvolve(blurred.to(device), 7 * kernel, last_pass=last_pass)
    assert gain(restored, blurred, sharp) > 3


def test_a_noiseless_streak_is_not_taken_for_a_constant_image():
    point, line = torch.zeros(64, 64), torch.ones(1, 9) / 9
    point[30, 30] = 1
    assert kmtorch.deconvolve(kmtorch.blur(point, line), line)[30, 30] > 0.5


def test_borders_do_not_ring():
    scene = (photograph(side=200) + torch.linspace(0, 2, 200)) / 3
    kernel, inside = simulate.shake_kernels(1, 13)[0], (..., slice(30, -30), slice(30, -30))
    blurred = simulate.add_noise(kmtorch.blur(scene, kernel))[inside]
    errors = [
        (image - scene[inside]).square() for image in (kmtorch.deconvolve(blurred, kernel), blurred)
    ]
    for error in errors:
        error[:, 10:-10, 10:-10] = 0
    assert errors[0].sum() < 0.5 * errors[1].sum()


def test_tiles_leave_no_seam(device):
    sharp, kernel = photograph("astronaut", 450, 0, 0), simulate.shake_kernels(1, 15)[0]
    blurred = simulate.add_noise(kmtorch.blur(sharp[:, :330], kernel)).to(device)
    whole, tiled = (kmtorch.deconvolve(blurred, kernel, tile_size=side) for side in (1024, 128))
    assert 50 < agreement(whole, tiled) < torch.inf


def test_saturated_highlights_do_not_ring():
    sharp, kernel = 0.6 * photograph(side=160), simulate.shake_kernels(1, 13)[0]
    plain = kmtorch.deconvolve(simulate.add_noise(kmtorch.blur(sharp, kernel)), kernel)
    lit, around = sharp.clone(), torch.ones_like(sharp, dtype=torch.bool)
    lit[:, 76:84, 76:84], around[:, 72:88, 72:88] = 8, False
    blurred = simulate.add_noise(kmtorch.blur(lit, kernel)).clamp_max(1)
    errors = [
        (image - sharp)[around].square().mean()
        for image in (kmtorch.deconvolve(blurred, kernel), plain)
    ]
    unaware = kmtorch.deconvolve(blurred + 1e-4 * rand(*blurred.shape).float(), kernel)
    assert errors[0] < 0.3 * (unaware - sharp)[around].square().mean()
    assert errors[0] < 2.5 * errors[1]


@pytest.mark.parametrize(
    "kernel",
    [
        torch.zeros(3, 3),
        torch.full((3, 3), torch.nan),
        torch.ones(2, 3, 3),
        torch.ones(3),
        torch.ones(99, 99),
    ],
)
def test_bad_kernels_are_named(kernel):
    with pytest.raises(ValueError, match="kernel"):
        kmtorch.deconvolve(torch.rand(1, 32, 32), kernel)
