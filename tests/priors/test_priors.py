"""Each comparator's defining step against a slow, plain version of it."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import kmtorch
from kmtorch import ops
from kmtorch.config.registry import PRIORS
from kmtorch.kernels import cleanup
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution
from kmtorch.priors import dark_channel, edges, graph, low_rank
from kmtorch.restore.cosine import CosineShrinkage
from tests.helpers import QUICK, gain, gains, rand, shaken, turbulent


def test_the_dark_channel_and_its_thresholding():
    image = rand(1, 3, 14, 17)
    expected, darkened = np.zeros((14, 17)), image[0].numpy().copy()
    for y, x in np.ndindex(14, 17):
        window = np.s_[:, max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
        patch = image[0].numpy()[window]
        expected[y, x] = patch.min()
        if patch.min() ** 2 < 4e-4:
            darkened[window][patch == patch.min()] = 0
    np.testing.assert_array_equal(dark_channel.dark_channel(image, 5)[0, 0], expected)
    np.testing.assert_array_equal(dark_channel.darken(image, 4e-4, 5)[0], darkened)
    assert (darkened == 0).any()


def test_edge_confidence():
    field = ops.gradient(rand(1, 1, 12, 13))
    x, y = field[:, 0, 0].numpy()
    sums = [25 * scipy.ndimage.uniform_filter(v, 5, mode="wrap") for v in (x, y, np.hypot(x, y))]
    expected = np.hypot(sums[0], sums[1]) / (sums[2] + 0.5)
    np.testing.assert_allclose(edges.confidence(field, 5)[0, 0], expected, atol=1e-12)


def test_the_shock_filter_steepens_without_overshoot():
    soft = image = torch.linspace(-4, 4, 30).double().sigmoid().expand(1, 1, 8, 30)
    for _ in range(10):
        image = edges.shock(image, 0.55)
    assert image.diff().max() > 3 * soft.diff().max()
    assert soft.min() <= image.min() < image.max() <= soft.max()


def test_support_detection_cuts_at_the_first_jump():
    values = torch.cat([0.01 * rand(20), 0.3 + rand(5, seed=1)])[torch.arange(25) * 7 % 25]
    ordered = sorted(values.tolist())
    cut = next(a for a, b in zip(ordered, ordered[1:], strict=False) if b - a > ordered[-1] / 10)
    found = cleanup.detect_support(values[None], 5, 1)[0]
    assert torch.equal(found, values > cut)
    assert found.sum() == 5


def test_islands_are_scipys_small_components():
    kernel = rand(3, 15, 15) * (rand(3, 15, 15, seed=1) > 0.65)
    for found, plane in zip(cleanup.remove_islands(kernel, 0.1), kernel.numpy(), strict=True):
        labels, _ = scipy.ndimage.label(plane > 0, np.ones((3, 3)))
        mass = np.bincount(labels.ravel(), plane.ravel())[labels]
        np.testing.assert_array_equal(found, plane * (mass >= min(0.1 * plane.sum(), mass.max())))


def test_the_graph_step_is_the_dense_laplacian_solve():
    blurred, guide, weight = rand(1, 1, 6, 8), 0.3 * rand(1, 1, 6, 8, seed=1), 0.02
    laplacian = np.zeros((48, 48))
    for y, x in np.ndindex(6, 8):
        for v, u in ((y, (x + 1) % 8), ((y + 1) % 6, x)):
            d = float(guide[0, 0, y, x] - guide[0, 0, v, u])
            link = np.eye(48)[8 * y + x] - np.eye(48)[8 * v + u]
            laplacian += np.outer(link, link) * np.exp(-(d**2) / 0.02) / max(abs(d), 0.006)
    expected = np.linalg.solve(np.eye(48) + weight * laplacian, blurred.flatten())
    one, spectrum = torch.ones(1, 1, 1, 1).double(), fourier.forward(blurred)
    hidden = Convolution.of(one, (6, 8)), spectrum, one
    problem = kmtorch.LatentProblem(blurred, weight * one, 0 * one, one, 0.0, *hidden)
    found = graph.Graph().solve(problem, blurred, graph.Graph().links(ops.gradient(guide)), 600)
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-5)


def test_low_rank_groups_against_a_search_and_an_svd():
    image, side, reach = (
        rand(1, 1, 18, 24),
        low_rank.LowRank.side,
        range(-low_rank.LowRank.search, low_rank.LowRank.search + 1),
    )
    sums, counts = np.zeros(18 * 24), np.zeros(18 * 24)
    numbers, flat = np.arange(18 * 24).reshape(18, 24), image.flatten().numpy()

    def patch(y, x):
        return np.roll(numbers, (-y, -x), (0, 1))[:side, :side].ravel()

    for y in range(0, 18, side):
        for x in range(0, 24, side):
            candidates = [patch(y + v, x + u) for v in reach for u in reach]
            distances = [np.square(flat[c] - flat[patch(y, x)]).sum() for c in candidates]
            group = np.array(candidates)[np.argsort(distances)[: low_rank.LowRank.group]]
            u, s, vt = np.linalg.svd(flat[group], full_matrices=False)
            np.add.at(sums, group, (u * np.maximum(s - 0.2**2 * side**2 / s, 0)) @ vt)
            np.add.at(counts, group, 1)
    found = low_rank.low_rank(image, low_rank.LowRank().match(image), 0.2)
    np.testing.assert_allclose(found.flatten(), sums / counts, atol=1e-9)


def test_cosine_shrinkage_is_the_identity_at_zero_and_denoises():
    image = rand(2, 3, 16, 24)
    torch.testing.assert_close(CosineShrinkage()(image, 1e-6, 3), image)
    assert CosineShrinkage()(image, 0.5, 3).std() < 0.3 * image.std()


@pytest.mark.parametrize("method", ["xu2010", "ren2016", "pan2016", "bai2018"])
def test_comparators_deblur(method, device):
    blurred, sharp, _ = shaken(colour=True)
    result = kmtorch.deblur(blurred.to(device), method, **QUICK)
    assert result.mixture is None
    assert gain(result.image, blurred, sharp) > 3


@pytest.mark.parametrize(
    "prior", [name for name in PRIORS if name not in ("auto", "quadratic", "stars")]
)
@pytest.mark.parametrize("kernel_model", ["mixture", "free"])
def test_every_prior_pairs_with_either_kernel_model(prior, kernel_model):
    cases = [shaken(seed)[:2] for seed in range(4)]
    assert gains(cases, prior=prior, kernel_model=kernel_model, starts=1, **QUICK).mean() > 3


def test_a_free_kernel_is_a_fair_rival_under_turbulence():
    blurred, sharp = turbulent(3)
    own = {"kernel_model": "free", "search": False, "keep_sharp": False}
    assert gains([(image, sharp) for image in blurred], **own).min() > 1


def test_a_module_plugs_in_and_is_left_untouched():
    blurred, sharp, kernel = shaken(colour=True)
    network = torch.nn.Conv2d(3, 3, 3, padding=1, groups=3, bias=False, padding_mode="circular")
    torch.nn.init.constant_(network.weight, 1 / 9)
    assert gain(kmtorch.deconvolve(blurred, kernel, last_pass=network), blurred, sharp) > 3
    result = kmtorch.deblur(blurred, prior=network, keep_sharp=False, **QUICK)
    assert result.status == "ok"
    assert gain(result.image, blurred, sharp) > 1
    assert network.weight.grad is None
    with pytest.raises(ValueError, match="denoiser must return"):
        kmtorch.deconvolve(blurred, kernel, last_pass=lambda x: x[0])
