"""What a blurred image says of a kernel, and the search that relies on it."""

import numpy as np
import pytest
import scipy.signal
import torch

import kmtorch
from kmtorch import metrics, ops, simulate
from kmtorch.estimate.candidate import SearchProblem
from kmtorch.estimate.spectral import Spectral
from kmtorch.kernels.shapes import likeness
from kmtorch.observe.noise_model import Spectrum
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.scene import Scene
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution
from kmtorch.restore.boundary import BoundaryExtension
from kmtorch.select.cepstrum import Cepstrum, steepest
from kmtorch.select.evidence import EvidenceModel
from kmtorch.select.gradients import tapered_gradients
from kmtorch.select.periodogram import periodogram
from kmtorch.select.score import Fit
from kmtorch.simulate.camera import splat
from kmtorch.simulate.landscapes import street
from tests.helpers import gain, gains, observed, photograph, rand


def scene(blurred, noise=0.004):
    one = torch.ones(1, 1, 1, 1)
    trust, spectrum = torch.ones_like(blurred)[None], Spectrum(one, one, one)
    return Scene(blurred[None, None], trust, noise**2 * one, 0 * one, one < 0, spectrum)


def evidence(image, kernels):
    return EvidenceModel()(image, torch.stack(kernels)[None, :, None])


def shake(seed, length=13, size=21):
    return simulate.shake_kernels(1, length, size=size, seed=seed)[0]


def test_the_periodogram_of_white_noise_is_the_laplacian():
    noise = 0.1 * torch.randn(1, 400, 400, generator=torch.Generator().manual_seed(0))
    data = periodogram(tapered_gradients(scene(noise), 9), 9)
    laplacian = fourier.laplacian(data.shape, noise)
    ratio = (data.power[0] / (0.01 * laplacian))[laplacian > 1]
    assert ratio.mean().item() == pytest.approx(1, abs=0.03)
    assert ratio.std() < 0.1


@pytest.mark.parametrize("noise", [0.003, 0.02])
def test_the_spectrums_floor_is_the_noise_under_the_true_kernel_and_higher_under_another(noise):
    kernel = simulate.defocus_kernels(1, 3, size=21)[0]
    blurred, _ = observed("gravel", kernel, noise=noise)
    found = evidence(scene(blurred, 0.01), [kernel, simulate.defocus_kernels(1, 5, size=21)[0]])
    floor, misfit = found.floor[0].exp(), found.misfit[0].exp()
    assert floor[0].sqrt().item() == pytest.approx(noise, rel=0.3)
    # Heavy noise hides the scene at the wrong kernel's zeros too.
    assert (floor[1] > 1.2 * floor[0]) == (noise < 0.01)
    assert misfit[1] > 3 * misfit[0]


@pytest.mark.parametrize("name", ["camera", "grass", "brick", "coffee", "coins"])
@pytest.mark.parametrize("seed", [1, 2])
def test_the_true_kernel_ranks_above_other_trails_and_above_no_blur(name, seed):
    kernel = shake(seed)
    # A photograph's own softness cannot be told from the kernel's.
    soft = kmtorch.blur(kernel, simulate.defocus_kernels(1, 1.5)[0]).clamp_min(0)
    wrong = [kernel.T, shake(seed, 9), shake(seed + 5), kernel.flip(1)]
    found = evidence(scene(observed(name, kernel)[0]), [*wrong, soft, kernel])
    assert Fit().odds(found).argmax() >= len(wrong)
    assert found.unexplained[0, -1].exp() < 0.5


def test_likeness_ignores_a_shift_and_sees_a_mirror_image():
    kernel = shake(1, size=31)
    others = torch.stack([kernel.roll((2, -3), (0, 1)), kernel.flip(1)])
    same, mirrored = likeness(others[None], kernel[None, None])[0].tolist()
    assert same == pytest.approx(1, abs=1e-3)
    assert mirrored < 0.9


def test_the_spectrum_alone_gives_a_textures_kernel():
    kernel, found = shake(2), []
    for name in ("grass", "gravel"):
        for seed in range(3):
            guess = Spectral()(
                SearchProblem(21, scene(observed(name, kernel)[0]), EvidenceModel(), None, seed)
            )[0]
            found.append(
                max(metrics.kernel_similarity(k, kernel) for k in (guess, guess.flip(0, 1)))
            )
    assert np.median(found) > 0.75


def test_the_search_mends_textures():
    cases = [observed(name, shake(s, 21, 35)) for name in ("grass", "gravel") for s in range(1, 5)]
    on, off = (
        gains(cases, search=flag, keep_sharp=False, kernel_size=31) for flag in (True, False)
    )
    assert np.sum(on > 1.5) >= 6
    assert on.mean() > off.mean() + 1


@pytest.mark.brief
def test_candidates_share_one_batch_and_do_not_disturb_each_other():
    class Counting(kmtorch.Prior):
        def __call__(self, problem):
            rows.append(len(problem.blurred))
            return kmtorch.Latent(problem.solve(gradient_weight=problem.weight))

    images, kernels = torch.stack([observed(n, shake(2), 192)[0] for n in ("camera", "grass")]), []
    for search in (False, True):
        rows, steps = [], []
        kmtorch.deblur(
            images.double(), prior=Counting(), search=search, rounds=1, callback=steps.append
        )
        kernels.append(steps[3].kernel)
    # The disc and the spectral candidate join on the fifth scale, after which one is selected.
    assert rows[:7] == [2, 2, 2, 2, 6, 2, 2]
    torch.testing.assert_close(*kernels)


def night(kernel, lights=9):
    """A dim scene with lamps, each far brighter than the sensor's range."""
    sharp = 0.25 * photograph("camera", 320, 60, 120)
    for index in range(lights):
        y, x = (
            50 + 100 * place + int(20 * rand(1, seed=index + place)) for place in divmod(index, 3)
        )
        sharp[0, y, x] = 40 + 5 * index
    return simulate.add_noise(kmtorch.blur(sharp, kernel)).clamp(0, 1), sharp.clamp(0, 1)


def test_a_blur_that_is_longer_than_the_grid_is_reported():
    """Of each kind, one case may be judged wrongly."""
    kernels = [shake(seed, extent, 85) for extent in (19, 45) for seed in (3, 4, 5, 6)]
    sharp = simulate.dead_leaves(320).mean(0, True)
    blurred = simulate.add_noise(torch.stack([kmtorch.blur(sharp, k) for k in kernels]))
    echoes = torch.cat([steepest(scene(image), 31) for image in blurred]) > Cepstrum.prominence
    assert echoes[:4].sum() <= 1 and echoes[4:].sum() >= 3
    assert sum(steepest(scene(image), 63) > Cepstrum.prominence for image in blurred) == 0
    result = kmtorch.deblur(blurred[4:], kernel_size=31)
    assert (result.confidence <= 0.5).sum() >= 3
    assert sum(status in ("kernel_truncated", "varying") for status in result.status) >= 3


def test_the_grid_grows_only_where_the_blur_needs_it():
    sharp = simulate.dead_leaves(288).mean(0, True)
    kernels = [shake(seed, extent, 85) for extent, seed in ((17, 3), (42, 4), (17, 5), (42, 6))]
    blurred = simulate.add_noise(torch.stack([kmtorch.blur(sharp, k) for k in kernels]))
    result = kmtorch.deblur(blurred)
    assert [trace.kernel_size > 31 for trace in result.trace] == [False, True] * 2
    assert min(gain(x, b, sharp) for x, b in zip(result.image, blurred, strict=True)) > 3


@pytest.mark.parametrize("lag", [(0, 36), (40, 25), (-54, 9)])
def test_a_double_image_shows_in_the_cepstrum_until_the_grid_holds_it(lag):
    sharp = simulate.dead_leaves(448, seed=1).mean(0, True)
    double = scene(0.6 * sharp + 0.4 * sharp.roll(lag, (1, 2)))
    assert steepest(double, 31) > 2 * Cepstrum.prominence > 2 * steepest(scene(sharp), 31)
    assert steepest(double, 73) < steepest(double, 31) / 2
    assert steepest(scene(sharp[..., :100]), 31) == 0  # too small to tell


def test_light_streaks_are_the_kernel():
    kernels = [shake(seed, 19, 31) for seed in (3, 4, 5)]
    cases = [night(kernel) for kernel in kernels]
    blurred = torch.stack([case[0] for case in cases])
    found = PointLights().typical(blurred, 31)
    assert metrics.kernel_similarity(found, torch.stack(kernels)).min() > 0.8
    assert not PointLights().typical(0.25 * observed("camera", kernels[0])[0][None], 31).any()
    result = kmtorch.deblur(blurred)
    assert "sharp" not in result.status
    assert (
        np.median([gain(x.clamp(0, 1), *case) for x, case in zip(result.image, cases, strict=True)])
        > 5
    )
    # Streaks are as sharp as lettering, and must not be kept like it.
    known = kmtorch.deconvolve(blurred, torch.stack(kernels))
    assert max((image > 0.9).sum() for image in (result.image, known)) < (blurred > 0.9).sum() / 3


def test_the_unobserved_pixels_are_those_of_a_dense_solve():
    shape, kernel = (16, 16), rand(1, 1, 3, 3, seed=1)
    data, blur = (
        ops.extend(rand(1, 1, 1, 9, 11), shape),
        Convolution.of(kernel / kernel.sum(), shape),
    )
    known = ops.pad(torch.ones(1, 1, 1, 9, 11), shape).double()
    known[..., 3:5, 2:6] = 0
    found = BoundaryExtension(steps=200)(data, known, blur)

    prior = BoundaryExtension.weight * fourier.laplacian(shape, data).numpy()
    taps = np.fft.irfft2(prior / (blur.power[0, 0].numpy() + prior), shape)
    matrix = np.stack([np.roll(taps, place, (0, 1)).ravel() for place in np.ndindex(shape)])
    free, expected = known.numpy().ravel() == 0, data.numpy().ravel().copy()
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
        for settings in ({}, {"last_steps": 150}, {"last_pass.boundary": None})
    )
    assert default > max(long - 0.5, ramp + 0.2)


def test_a_lopsided_trail_is_kept_on_its_grid():
    along = torch.linspace(0, 1, 400) ** 2.5
    path = torch.stack([6 * (4 * along).sin() * along, 24 * along - 12])
    kernel = splat(path[None], torch.arange(31) - 15)[0]
    cases = [observed("coins", kernel.rot90(turns)) for turns in range(4)]
    kept, *centred = (
        gains(cases, kernel_size=31, **settings).mean()
        for settings in ({}, {"schedule.centring.pull": 0}, {"schedule.centring.lost_light": 1})
    )
    assert kept > max(centred) + 0.5


def test_small_images_are_not_fitted_with_their_own_scene():
    kernels = [simulate.defocus_kernels(1, 2, seed=seed)[0] for seed in range(12)]
    sharp = torch.stack([simulate.dead_leaves(64, seed).mean(0, True) for seed in range(12)])
    cases = list(
        zip(simulate.add_noise(kmtorch.blur(sharp, torch.stack(kernels))), sharp, strict=True)
    )
    found = gains(cases)
    assert found.mean() > 2.5
    assert found.min() > -1


def test_streets_under_long_shakes_are_restored():
    """Rows of windows fill the spectrum with peaks, which a wrong kernel can imitate."""
    cases = []
    for scene_seed, length, seed in ((4, 23, 16), (1, 19, 1), (2, 19, 2), (3, 19, 3), (5, 21, 5)):
        sharp = street(seed=scene_seed).mean(0, keepdim=True)
        blurred = kmtorch.blur(sharp, simulate.shake_kernels(1, length, seed=seed)[0])
        cases.append((simulate.add_noise(blurred, seed=seed), sharp))
    result = kmtorch.deblur(torch.stack([case[0] for case in cases]))
    each = [gain(image, *case) for image, case in zip(result.image, cases, strict=True)]
    assert np.median(each) > 8
    # Not the statuses, since a confidence near 0.5 falls on either side by rounding.
    assert result.confidence.median() > 0.6
