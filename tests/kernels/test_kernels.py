import json
import math

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kmtorch
from kmtorch.config import registry
from kmtorch.config.configure import configure
from kmtorch.kernels.components import split, unpack
from kmtorch.kernels.full import Full
from kmtorch.kernels.gaussians import monomials
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.merging import average, merge
from kmtorch.kernels.misfit import LiteralMisfit
from kmtorch.kernels.model import Energy, Kernel
from kmtorch.kernels.rendering import render
from kmtorch.ops import fourier
from tests.helpers import QUICK, ROOT, photograph, rand, shaken

PARAMETERS = {n: registry.build(registry.FAMILIES, "family", n).roles for n in registry.FAMILIES}


@pytest.mark.parametrize("family", ["simple", "scale", "center", "rotation"])
def test_families_follow_the_papers_formula(family, device):
    count = len(PARAMETERS[family])
    parameters = (rand(3, 5) * 2 + 0.5)[:, :count]
    expected = np.zeros((11, 11))
    for row in parameters.tolist():
        sx, sy, mx, my, t = (row * 2 if count == 1 else row) + [0] * (5 - max(count, 2))
        turn = np.array([[math.cos(t), -math.sin(t)], [math.sin(t), math.cos(t)]])
        for i, j in np.ndindex(11, 11):
            u, v = turn @ [j - 5, 5 - i] - [mx, my]
            expected[i, j] += math.exp(-0.5 * (u**2 / sx**2 + v**2 / sy**2))
    found = kmtorch.render(parameters.to(device), 11, family).cpu()
    np.testing.assert_allclose(found, expected / expected.sum(), atol=1e-12)


@pytest.mark.parametrize("name", PARAMETERS)
def test_a_fit_sees_the_rendered_kernel_and_its_gradient(name, device):
    family = registry.build(registry.FAMILIES, "family", name)
    parameters = (rand(2, 3, len(family.roles)) * 2 + 0.5).to(device).requires_grad_()
    densities = family.densities(parameters)
    drawn, rendered = (
        densities.draw(monomials(11, parameters)),
        kmtorch.render(parameters, 11, name),
    )
    kernels = (drawn / drawn.sum(1, keepdim=True)).view_as(rendered), rendered
    torch.testing.assert_close(*kernels)
    probe = rand(2, 11, 11, seed=1).to(device)
    torch.testing.assert_close(*(torch.autograd.grad(k, parameters, probe) for k in kernels))
    _, _, _, xx, xy, yy = family.gaussians(parameters)
    low, high = torch.linalg.eigvalsh(torch.stack([xx, xy, xy, yy], -1).view(2, 3, 2, 2)).unbind(-1)
    torch.testing.assert_close(densities.elongation, low / high + 2 + high / low)


def test_the_full_family_is_a_weighted_sum_of_normal_densities():
    parameters, expected = rand(2, 6) * 2, 0
    points = np.stack(np.meshgrid(np.arange(-6, 7), np.arange(6, -7, -1)), -1)
    for w, x, y, a, b, c in parameters.tolist():
        factor = np.array([[a, 0], [b, c]])
        density = scipy.stats.multivariate_normal([x, y], factor @ factor.T + 0.2 * np.eye(2))
        expected = expected + math.exp(w) * density.pdf(points)
    np.testing.assert_allclose(
        kmtorch.render(parameters, 13), expected / expected.sum(), atol=1e-12
    )


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(list(PARAMETERS)), st.integers(0, 9), st.floats(0, 40), st.integers(0, 99))
def test_any_parameters_give_a_valid_kernel(family, radius, scale, seed):
    parameters = (rand(2, 3, len(PARAMETERS[family]), seed=seed).float() - 0.5) * scale
    kernel = kmtorch.render(parameters, 2 * radius + 1, family)
    assert (kernel >= 0).all()
    torch.testing.assert_close(kernel.sum((1, 2)), torch.ones(2))


def energy_of(latent, blurred, size):
    shape, x = tuple(latent.shape[-2:]), fourier.forward(latent)
    cross = x.conj() * fourier.forward(blurred)
    return LiteralMisfit.of(Hartley(size, latent), fourier.power(x), cross, shape, None)


@pytest.mark.parametrize("shape", [(24, 31), (17, 20), (9, 10)])
def test_the_correlation_form_equals_the_direct_energy(shape, device):
    latent, blurred = rand(2, 1, *shape).to(device), rand(2, 1, *shape, seed=1).to(device)
    parameters = rand(2, 3, 6, seed=2).to(device).requires_grad_()
    kernel, data = kmtorch.render(parameters, 7), energy_of(latent, blurred, 7)
    wrapped = torch.nn.functional.pad(latent, [3] * 4, mode="circular").transpose(0, 1)
    convolved = torch.nn.functional.conv2d(wrapped, kernel.flip(1, 2)[:, None], groups=2)
    direct = (convolved[0] - blurred[:, 0]).square().sum((1, 2))
    flat = kernel.flatten(1)
    quadratic = (data.spectrum * data.hartley(flat).square()).sum(1)
    fast = (quadratic - 2 * (data.cross * flat).sum(1)) * data.scale[:, 0]
    fast = fast + blurred.square().sum((1, 2, 3))
    torch.testing.assert_close(fast, direct)
    torch.testing.assert_close((data.apply(flat) * flat).sum(1), quadratic)
    slopes = [torch.autograd.grad(e.sum(), parameters, retain_graph=True) for e in (fast, direct)]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("optimizer", ["lbfgs", "cg", "torch_lbfgs"])
def test_an_asymmetric_mixture_is_recovered_given_the_sharp_image(optimizer, device):
    truth = kmtorch.render(torch.tensor([[1.0, 2.0, 3.0, 1.0], [1.5, 0.8, -2, -1]]), 15, "center")
    sharp = photograph()[0].double().diff(dim=1)
    blurred = torch.tensor(scipy.signal.convolve2d(sharp, truth, "same", "wrap"))
    data = energy_of(sharp[None, None].to(device), blurred[None, None].to(device), 15)
    start = torch.tensor([[[2.0, 2, 1, 0], [2, 2, -1, 0]]]).to(data.scale)
    model = configure("paper", {"optimizer": optimizer, "exact": True}).method.kernel
    zero = 0 * data.scale
    fitted = Kernel(model, start, zero, zero, zero[0] > 0, 15, 1).fit(Energy(data))
    found = fitted.pixels[0].cpu().float()
    assert (found - truth).abs().max() < 0.01 * truth.max()
    assert (found - truth.flip(0, 1)).abs().max() > 0.3 * truth.max()


def test_splitting_keeps_mass_mean_and_covariance():
    def moments(parameters):
        log_mass, x, y, xx, xy, yy = unpack(parameters)
        return (torch.stack([x**0, x, y, xx + x * x, xy + x * y, yy + y * y]) * log_mass.exp()).sum(
            -1
        )

    parameters = Full().random((2, 3), 2.0, 3.0, torch.Generator().manual_seed(0))
    assert split(parameters, 10).shape == (2, 10, 6)
    torch.testing.assert_close(
        moments(split(parameters, 10)), moments(parameters), atol=0.05, rtol=0
    )


def test_merging_finds_how_many_components_there_are():
    blobs = torch.tensor([[0.0, x, y, 1.5, 0.3, 1] for x, y in ((-7, 0), (6, 5), (4, -8))])
    for count in (1, 2, 3):
        redundant = blobs[:count].repeat(12 // count, 1) + 0.2 * rand(12, 6).float()
        merged = merge(redundant[None], monomials(31, blobs), 0.05)
        assert (merged[0, :, 0].softmax(0) > 0.01).sum() == count


@pytest.mark.parametrize("tolerance", [0.02, 0.1, 0.3])
def test_merging_keeps_the_kernel_within_its_tolerance(tolerance):
    parameters = Full().random((6, 20), 2.0, 2.0, torch.Generator().manual_seed(1)).double()
    merged = merge(parameters, monomials(31, parameters), tolerance)
    before, after = (render(mixture, 31, "full") for mixture in (parameters, merged))
    assert ((after - before).norm(dim=(1, 2)) < 1.01 * tolerance * before.norm(dim=(1, 2))).all()
    assert (merged[..., 0].softmax(1) > 1e-6).sum() < 6 * 20


def test_an_average_of_mixtures_is_that_of_their_kernels():
    parameters = Full().random((9, 16), 2.0, 2.0, torch.Generator().manual_seed(2)).double()
    parameters = Full().normalised(parameters, monomials(31, parameters)).view(3, 3, 16, 6)
    weights = parameters.new_tensor([[0, 1, 0], [0.7, 0.3, 0], [0, 0.5, 0.5]])
    exact = (render(parameters, 31, "full") * weights[..., None, None]).sum(1)
    found = average(parameters, weights)
    assert found.shape == (3, 16, 6)
    errors = (render(found, 31, "full") - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))
    assert errors[0] < 1e-6
    assert errors.max() < 0.06


@pytest.mark.parametrize("method", ["mixture", "paper"])
def test_a_saved_mixture_renders_the_results_kernel(method, tmp_path):
    result = kmtorch.deblur(shaken()[0], method, **QUICK)
    result.mixture.save(tmp_path / "k.json")
    loaded = kmtorch.Mixture.load(tmp_path / "k.json")
    assert torch.equal(loaded.covariances, result.mixture.covariances)
    torch.testing.assert_close(loaded.render(), result.kernel, atol=1e-5, rtol=1e-3)


def test_version_1_of_the_mixture_format_keeps_its_meaning(tmp_path):
    path = ROOT / "tests" / "formats" / "mixture_v1.json"
    kernel = kmtorch.Mixture.load(path).render(201).double()
    axis = torch.arange(-100, 101)
    assert (kernel.sum(0) * axis).sum() == pytest.approx(0.8 * (0.75 * 1 - 0.25 * 2), abs=1e-3)
    assert (kernel.sum(1) * -axis).sum() == pytest.approx(0.8 * 0.75 * 2, abs=1e-3)
    halo = 15 * (0.75 * 2.2**2 + 0.25 * 5.0**2)
    core = 0.75 * (1 + 1) + 0.25 * (4 + 0.5)
    assert (kernel.sum(0) * axis**2).sum() == pytest.approx(0.8 * core + 0.2 * halo, rel=1e-3)
    for change, cause in (
        ({"version": 2}, "newer"),
        ({"means": [1]}, "shapes"),
        ({"format": 0}, "format"),
    ):
        (tmp_path / "k.json").write_text(json.dumps(json.loads(path.read_text()) | change))
        with pytest.raises(ValueError, match=cause):
            kmtorch.Mixture.load(tmp_path / "k.json")
