"""What a blurred image says of a kernel, and the search that relies on it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import torch

import kmtorch
from kmtorch import metrics, ops, simulate
from kmtorch.estimate.retrieval import Retrieval
from kmtorch.estimate.rivals import Compact, Reweighted
from kmtorch.estimate.search import Search
from kmtorch.evidence.criterion import Criterion, evidence
from kmtorch.evidence.spectrum import SpectrumModel
from kmtorch.kernels.shapes import likeness, rim_light, with_impulse
from kmtorch.ops import fourier
from kmtorch.prepare.scene import Scene
from kmtorch.prepare.streaks import Streaks
from kmtorch.restore.margins import Margins
from kmtorch.simulate.camera import splat
from kmtorch.simulate.landscapes import street
from kmtorch.solver.methods import MIXTURE
from kmtorch.solver.pipeline import Given, solve
from tests.helpers import gain, observed, photograph, rand


def scene(blurred, noise=0.004):
    one = torch.ones(1, 1, 1, 1)
    return Scene(
        blurred[None, None], torch.ones_like(blurred)[None], noise**2 * one, 0 * one, one < 0
    )


def shake(seed, length=13, size=21):
    return simulate.shake_kernels(1, length, size=size, seed=seed)[0]


def test_the_periodogram_of_white_noise_is_the_laplacian():
    noise = 0.1 * torch.randn(1, 400, 400, generator=torch.Generator().manual_seed(0))
    data = evidence(scene(noise), 9).periodogram
    laplacian = fourier.laplacian(data.shape, noise)
    ratio = (data.power[0] / (0.01 * laplacian))[laplacian > 1]
    assert ratio.mean().item() == pytest.approx(1, abs=0.03)
    assert ratio.std() < 0.1


@pytest.mark.parametrize("noise", [0.003, 0.02])
def test_the_spectrums_floor_is_the_noise_under_the_true_kernel_and_higher_under_another(noise):
    kernel = simulate.defocus_kernels(1, 3, size=21)[0]
    blurred, _ = observed("gravel", kernel, noise=noise)
    kernels = torch.stack([kernel, simulate.defocus_kernels(1, 5, size=21)[0]])[None]
    fit = SpectrumModel()(evidence(scene(blurred, 0.01), 21).periodogram, kernels)
    assert fit.floor[0, 0].sqrt().item() == pytest.approx(noise, rel=0.3)
    # Heavy noise hides the scene at the wrong kernel's zeros too.
    assert (fit.floor[0, 1] > 1.2 * fit.floor[0, 0]) == (noise < 0.01)
    assert fit.misfit[0, 1] > 3 * fit.misfit[0, 0]


@pytest.mark.parametrize("name", ["camera", "grass", "brick", "coffee", "coins"])
@pytest.mark.parametrize("seed", [1, 2])
def test_the_true_kernel_ranks_above_other_trails_and_above_no_blur(name, seed):
    kernel = shake(seed)
    data = evidence(scene(observed(name, kernel)[0]), 21)
    # A photograph's own softness cannot be told from the kernel's.
    soft = kmtorch.blur(kernel, simulate.defocus_kernels(1, 1.5)[0]).clamp_min(0)
    wrong = [kernel.T, shake(seed, 9), shake(seed + 5), kernel.flip(1)]
    assert Criterion()(data, torch.stack([kernel, soft, *wrong])[None]).argmin() < 2
    misfit = SpectrumModel()(data.periodogram, with_impulse(kernel[None, None])).misfit[0]
    assert misfit[0] < 0.5 * misfit[1]


def test_likeness_ignores_a_shift_and_sees_a_mirror_image():
    kernel = shake(1, size=31)
    others = torch.stack([kernel.roll((2, -3), (0, 1)), kernel.flip(1)])
    same, mirrored = likeness(others[None], kernel[None, None])[0].tolist()
    assert same == pytest.approx(1, abs=1e-3)
    assert mirrored < 0.9


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_the_spectrum_alone_gives_a_textures_kernel(name):
    kernel = shake(2)
    found = Retrieval()(evidence(scene(observed(name, kernel)[0]), 21), 21, 0)[0]
    assert max(metrics.kernel_similarity(k, kernel) for k in (found, found.flip(0, 1))) > 0.75


def test_the_search_mends_textures():
    cases = [observed(name, shake(s, 21, 35)) for name in ("grass", "gravel") for s in (1, 2)]
    blurred = torch.stack([case[0] for case in cases])
    gains = [
        [gain(image, *case) for image, case in zip(result.image, cases, strict=True)]
        for result in (kmtorch.deblur(blurred, search=on, keep_sharp=False) for on in (True, False))
    ]
    assert min(gains[0]) > 1.5
    assert np.mean(gains[0]) > np.mean(gains[1]) + 2


def test_only_a_doubtful_image_pays_for_rivals():
    class Watched(Reweighted):
        def __call__(self, contest):
            sizes.append(len(contest.scene.frames))
            return super().__call__(contest)

    sizes = []
    images = torch.stack([observed(name, shake(2, 21, 35))[0] for name in ("coins", "grass")])
    solve(images[:, None], replace(MIXTURE, search=Search({"watched": Watched()})), Given())
    assert sizes == [1]


def night(kernel, lights=9):
    """A dim scene with lamps, each far brighter than the sensor's range."""
    sharp = 0.25 * photograph("camera", 320, 60, 120)
    for index in range(lights):
        y, x = (
            50 + 100 * place + int(20 * rand(1, seed=index + place)) for place in divmod(index, 3)
        )
        sharp[0, y, x] = 40 + 5 * index
    return simulate.add_noise(kmtorch.blur(sharp, kernel)).clamp(0, 1), sharp.clamp(0, 1)


def test_light_streaks_are_the_kernel():
    kernel = shake(3, 19, 31)
    blurred, sharp = night(kernel)
    assert metrics.kernel_similarity(Streaks()(blurred[None]).kernels[0], kernel) > 0.8
    assert Streaks()(sharp[None]) is None
    result = kmtorch.deblur(blurred)
    assert result.status != "sharp"
    assert gain(result.image.clamp(0, 1), blurred, sharp) > 5
    # Streaks are as sharp as lettering, and must not be kept like it.
    known = kmtorch.deconvolve(blurred, kernel)
    assert max((image > 0.9).sum() for image in (result.image, known)) < (blurred > 0.9).sum() / 3


def test_the_margins_are_those_of_a_dense_solve():
    inside, shape = (9, 11), (16, 16)
    data, kernel = ops.extend(rand(1, 1, *inside), shape), rand(3, 3, seed=1)
    power = fourier.power(fourier.transfer(kernel / kernel.sum(), shape))[None, None]
    found = Margins(sweeps=300)(data, inside, power)

    prior = Margins.weight * fourier.laplacian(shape, data).numpy()
    taps = np.fft.irfft2(prior / (power[0, 0].numpy() + prior), shape)
    matrix = np.stack([np.roll(taps, place, (0, 1)).ravel() for place in np.ndindex(shape)])
    free, expected = np.ones(shape, bool), data.numpy().ravel().copy()
    free[: inside[0], : inside[1]] = False
    free = free.ravel()
    expected[free] = np.linalg.solve(
        matrix[free][:, free], -matrix[free][:, ~free] @ expected[~free]
    )
    np.testing.assert_allclose(found.numpy().ravel(), expected, atol=1e-4)


def test_the_last_pass_converges_under_a_large_kernel():
    kernel, scene = shake(1, 60, 91), photograph("camera", 400, 40, 60)[0]
    blurred = torch.tensor(scipy.signal.fftconvolve(scene, kernel, "valid"))
    blurred, sharp = simulate.add_noise(blurred), scene[45:-45, 45:-45]
    default, long, ramp = (
        gain(kmtorch.deconvolve(blurred, kernel, **settings), blurred, sharp)
        for settings in ({}, {"last_steps": 150}, {"last_pass.margins": None})
    )
    assert default > max(long - 0.5, ramp + 0.2)


def test_a_lopsided_trail_is_kept_on_its_grid():
    along = torch.linspace(0, 1, 400) ** 2.5
    path = torch.stack([6 * (4 * along).sin() * along, 24 * along - 12])
    blurred, sharp = observed("coins", splat(path[None], torch.arange(31) - 15)[0])
    kept, *centred = (
        kmtorch.deblur(blurred, **settings).image
        for settings in ({}, {"schedule.centring.pull": 0}, {"schedule.centring.lost_light": 1})
    )
    assert min(gain(kept, image, sharp) for image in centred) > 1


def test_a_first_kernel_that_runs_along_the_scenes_lines_gets_a_compact_rival():
    class Watched(Compact):
        def wanted(self, scene, first, doubtful):
            kernels.append(first.pixels)
            return super().wanted(scene, first, doubtful)

        def __call__(self, contest):
            rival = super().__call__(contest)
            kernels.append(rival.pixels)
            return rival

    kernels, true = [], shake(5, 7, 31)
    axis, stripes = torch.arange(256), (rand(800) > 0.95).float().cumsum(0).remainder(2)
    sharp = (stripes[axis + 2 * axis[:, None]] + 0.1 * photograph("grass", 256)) / 1.1
    blurred = simulate.add_noise(kmtorch.blur(sharp, true), read_noise=0.015)
    images = torch.stack([observed("coins", true)[0], blurred])
    solve(images[:, None], replace(MIXTURE, search=Search({"watched": Watched()})), Given())
    (_, first), (rival,) = kernels
    assert rim_light(rival) < rim_light(first) / 2


def test_a_long_shake_of_a_street_does_not_lose_to_a_narrow_rival():
    sharp = street(seed=4)
    blurred = kmtorch.blur(sharp, simulate.shake_kernels(1, 23, seed=16)[0])
    blurred = simulate.add_noise(blurred, seed=16)
    assert gain(kmtorch.deblur(blurred).image, blurred, sharp) > 8
