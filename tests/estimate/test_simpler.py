"""The models of a handful of parameters, and their contest with the free mixture."""

import numpy as np
import pytest
import scipy.special
import torch

import kmtorch
from kmtorch import simulate
from kmtorch.estimate.defocus import disc_mixture
from kmtorch.kernels import parametric
from kmtorch.kernels.gaussians import to_kernel
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.rendering import render
from tests.helpers import gain, gains, observed, rand

NAMES = "camera", "astronaut", "brick", "grass", "gravel", "rocket"
WITHOUT = {"search.candidates.spot": None, "search.candidates.defocus.competes": False}


@pytest.mark.parametrize("radius", [3.0, 5.5, 11.2])
def test_a_discs_transfer_function_is_airys(radius):
    kernel = parametric.discs(torch.tensor(radius), 31).numpy()
    angle = 2 * np.pi * np.arange(1, 40) / 128
    pixel = np.sinc(angle / (2 * np.pi))
    expected = 2 * scipy.special.j1(angle * radius) / (angle * radius) * pixel
    found = np.abs(np.fft.rfft(kernel.sum(0), 128))[1:40]
    np.testing.assert_allclose(found, np.abs(expected), atol=0.01)


@pytest.mark.parametrize(("count", "error"), [(10, 0.2), (17, 0.12), (28, 0.08)])
def test_a_mixture_draws_a_disc(count, error):
    radii = torch.tensor([[1.7], [3.5], [6.0]])
    exact = parametric.discs(radii[:, 0], 31)
    drawn = disc_mixture(exact, count).pixels
    assert ((drawn - exact).norm(dim=(1, 2)) < error * exact.norm(dim=(1, 2))).all()


@pytest.mark.parametrize("count", [1, 2, 28])
def test_a_spot_is_a_ragged_kernel_without_its_errors(count):
    shapes = torch.tensor([[[2.2, 1.7, 0, 0, 0.5]], [[1.4, 1.4, 0, 0, 0]], [[2.6, 3.1, 0, 0, 1]]])
    smooth = render(shapes, 31, "rotation")
    ragged = smooth * (0.2 + 1.6 * rand(3, 31, 31, dtype=torch.float32))
    gaussians = parametric.spot(ragged, count)
    assert (gaussians.log_mass.softmax(1) > 1e-6).sum(1).max() <= min(count, 3)
    assert (to_kernel(gaussians, 31) - smooth).norm() < 0.6 * (ragged - smooth).norm()


def test_a_defocus_in_little_data_is_restored_nearly_as_with_its_kernel():
    kernels = [simulate.defocus_kernels(1, radius)[0] for radius in (2.4, 3.4, 5)]
    pairs = [(observed(name, kernel, 96, 0.008), kernel) for kernel in kernels for name in NAMES]
    cases, true = [case for case, _ in pairs], torch.stack([on_grid(k, 15) for _, k in pairs])
    restored = kmtorch.deconvolve(torch.stack([blurred for blurred, _ in cases]), true)
    known = np.array([gain(image, *case) for image, case in zip(restored, cases, strict=True)])
    found, free = (gains(cases, keep_sharp=False, **settings) for settings in ({}, WITHOUT))
    assert np.median(found / known) > 0.8
    assert found.mean() > free.mean() + 0.3


def test_a_shake_keeps_its_free_mixture():
    kernel = simulate.shake_kernels(1, 13, size=21, seed=2)[0]
    images = torch.stack([observed(name, kernel, 160)[0] for name in NAMES[:3]])
    found, free = (kmtorch.deblur(images, **settings) for settings in ({}, WITHOUT))
    assert not {trace.winner for trace in found.trace} & {"spot", "defocus"}
    # One image may be near a tie, where the kernels are averaged.
    assert (found.kernel - free.kernel).norm(dim=(1, 2)).median() < 1e-5


@pytest.mark.parametrize("components", [1, 4, 12, 28])
@pytest.mark.brief
def test_the_winner_is_a_mixture_of_at_most_so_many_components(components):
    kernels = simulate.defocus_kernels(1, 3)[0], render(torch.tensor([[1.8]]), 15, "simple")
    images = torch.stack([observed("camera", kernel, 80, 0.01)[0] for kernel in kernels])
    result = kmtorch.deblur(images, components=components, keep_sharp=False)
    assert result.mixture.weights.shape == (2, components)
    torch.testing.assert_close(result.mixture.render(), result.kernel)
