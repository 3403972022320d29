import numpy as np
import pytest
import scipy.special
import skimage.metrics
import torch

import kmtorch
from kmtorch import io, metrics, simulate
from kmtorch.config import checks
from kmtorch.simulate.atmosphere import phase_screens
from kmtorch.study.sets import read_pairs
from tests.helpers import rand, shaken


def test_the_phase_structure_function_is_kolmogorovs():
    rng, strength, samples = checks.generator(0), 10, 64
    screens = torch.cat([phase_screens(strength, torch.zeros(1), samples, rng) for _ in range(250)])
    for lag in (2, 8, 24):
        pairs = screens[:, lag:] - screens[:, :-lag], screens[..., lag:] - screens[..., :-lag]
        found = sum(pair.square().mean() for pair in pairs) / 2
        assert found == pytest.approx(6.88 * (lag / samples * strength) ** (5 / 3), rel=0.1)


def test_the_long_exposure_is_098_lambda_over_r0_wide():
    kernels = [
        simulate.turbulence_kernels(8, 20, size=95, interval=2, exposure=0, centre=False, seed=s)
        for s in range(30)
    ]
    mean = torch.cat(kernels).mean(0)
    axis = torch.arange(-47, 48)
    radius = (axis[:, None] ** 2 + axis**2).sqrt()
    peak = mean[radius < 2.5].mean()
    assert 2 * ((mean > peak / 2).sum() / torch.pi).sqrt() == pytest.approx(0.98 * 20, rel=0.1)


def test_without_turbulence_the_core_is_airys():
    kernel = simulate.turbulence_kernels(1, 0)[0]
    fine = np.pi * np.hypot(*np.meshgrid([-0.5, 1e-9, 0.5], [-0.5, 0, 0.5]))
    airy = np.pi / 4 * (2 * scipy.special.j1(fine) / fine) ** 2
    taps = np.array([0.25, 0.5, 0.25])
    assert kernel[63, 63] == pytest.approx(taps @ airy @ taps, rel=0.02)


@pytest.mark.parametrize(
    "make", [simulate.shake_kernels, simulate.defocus_kernels, simulate.turbulence_kernels]
)
def test_kernels_are_seeded_centred_and_of_unit_sum(make):
    kernels = make(3, 8, seed=1)
    assert torch.equal(kernels, make(3, 8, seed=1))
    assert not torch.equal(kernels[0], kernels[1])
    torch.testing.assert_close(kernels.sum((1, 2)), torch.ones(3))
    axis = torch.arange(kernels.shape[1]) - kernels.shape[1] // 2
    assert all((kernels.sum(dim) * axis).sum(1).abs().max() < 0.3 for dim in (1, 2))


def test_noise_has_its_variance_and_survives_negative_black():
    image = torch.tensor([-1e-7, 0.5])[:, None, None].expand(2, 300, 300)
    variances = simulate.add_noise(image, photons=1000, read_noise=0.01).var((1, 2))
    torch.testing.assert_close(variances, torch.tensor([1e-4, 6e-4]), rtol=0.03, atol=0)


def test_a_written_set_is_its_kernels_applied_to_its_scene(tmp_path):
    simulate.write_set(tmp_path, frames=2, size=80)
    pairs = read_pairs(tmp_path)
    assert [pair.name[-8:] for pair in pairs] == ["dr10_000", "dr10_001", "dr20_000", "dr20_001"]
    blurred, sharp = (io.read(path).pixels for path in pairs[3][1:3])
    assert blurred.shape == (1, 3, 80, 80)
    assert metrics.rmse(kmtorch.blur(sharp, io.read_kernel(pairs[3].kernel)), blurred) < 0.007
    with pytest.raises(ValueError, match="holds a set"):
        simulate.write_set(tmp_path)


def test_scores_agree_with_scikit_image(device):
    blurred, sharp, _ = shaken(colour=True)
    a, b, pair = blurred.double().numpy(), sharp.double().numpy(), (blurred.to(device), sharp)
    psnr = skimage.metrics.peak_signal_noise_ratio(b, a, data_range=1)
    ssim = skimage.metrics.structural_similarity(a, b, data_range=1, channel_axis=0)
    assert metrics.psnr(*pair).item() == pytest.approx(psnr)
    assert metrics.ssim(*pair).item() == pytest.approx(ssim)
    assert metrics.paper_psnr(*pair).item() == pytest.approx(np.ptp(a) / np.mean((a - b) ** 2))


def test_alignment_undoes_a_shift():
    image = rand(2, 1, 60, 70)
    target = (0.75 * image + 0.25 * image.roll(1, 3)).roll((7, -9), (2, 3))
    assert (
        metrics.rmse(image, target, aligned=True).max() < 1e-9 < metrics.rmse(image, target).min()
    )


def test_kernel_similarity_and_the_error_ratio():
    blurred, sharp, kernel = shaken()
    assert metrics.kernel_similarity(
        torch.nn.functional.pad(kernel, (5, 0, 0, 2)), 3 * kernel
    ) == pytest.approx(1)
    assert metrics.kernel_similarity(torch.ones(1, 1), torch.ones(2, 2)) == pytest.approx(0.5)
    assert metrics.error_ratio(blurred, sharp, kernel, kernel) == 1
    assert metrics.error_ratio(blurred, sharp, torch.ones(1, 1), kernel) > 3
