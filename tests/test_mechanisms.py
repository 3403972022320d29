"""Mechanisms whose loss costs too little on a few images for a test of quality to notice."""

import pytest
import torch

import kmtorch
from kmtorch import metrics, ops, parts, simulate
from kmtorch.priors.sparse import Sparse
from kmtorch.restore.admm import ADMM
from kmtorch.restore.problem import canvas
from tests.helpers import QUICK, rand, shaken

SPOT = kmtorch.render(torch.tensor([[1.5]]), 11, "simple")


def pulls(images, residual):
    """Return how hard each pixel pulls on a prediction that lies above it by `residual`."""

    class Pulls(parts.LastPass):
        def __call__(self, problem):
            data = ops.extend(problem.frames, canvas(problem))
            found.append(ADMM()._data_step(problem, data)(data + residual)[0, 0, 0, :96, :96])
            return problem.frames[:, 0]

    found = []
    kmtorch.deconvolve(images, SPOT, last_pass=Pulls())
    return found[0]


def test_a_bright_pixel_pulls_less_under_photon_noise_and_alike_under_read_noise():
    ramp = torch.linspace(0.02, 0.9, 96).expand(1, 96, -1)
    counted, read = (
        pulls(simulate.add_noise(ramp, photons=photons, read_noise=noise), 0.001)
        for photons, noise in ((300, 0), (None, 0.02))
    )
    assert counted[:, :8].mean() > 1.2 * counted[:, -8:].mean() > 0
    assert read[:, :8].mean() < 1.1 * read[:, -8:].mean()


def test_a_clipped_pixel_bounds_the_blurred_scene_only_from_below():
    image = simulate.add_noise(torch.linspace(0.3, 1.3, 96).expand(1, 96, -1)).clamp_max(1)
    above, below = pulls(image, 0.005), pulls(image, -0.005)
    assert (above[:, -10:] == 0).all() and (below[:, -10:] < 0).all()
    assert (above[:, :40] > 0).all()


def test_the_flux_that_a_last_pass_loses_is_put_back():
    class Dimming(parts.LastPass):
        def __call__(self, problem):
            return 0.8 * problem.frames[:, 0]

    blurred = shaken(colour=True)[0]
    restored = kmtorch.deconvolve(blurred, SPOT, last_pass=Dimming())
    torch.testing.assert_close(restored.sum((1, 2)), blurred.sum((1, 2)), rtol=1e-4, atol=0)


@pytest.mark.brief
def test_the_sparse_priors_weight_falls_over_the_run():
    class Watched(Sparse):
        def __call__(self, problem):
            seen.append((problem.progress, float(problem.weight)))
            return super().__call__(problem)

    seen, whole = [], {"schedule.oversampling": None}
    kmtorch.deblur(shaken()[0], prior=Watched(), search=False, **whole, **QUICK)
    wanted = [Sparse.weight * Sparse.fall**progress for progress, _ in seen]
    assert [weight for _, weight in seen] == pytest.approx(wanted, rel=1e-4)
    assert wanted[-1] < wanted[0] / 3


@pytest.mark.brief
def test_the_proximal_term_shortens_each_kernel_step():
    free, held = (
        kmtorch.deblur(shaken()[0], search=False, **{"kernel.proximal": weight}, **QUICK).history
        for weight in (0, 5)
    )
    assert held[:, 0].nanmean() < free[:, 0].nanmean() / 2


class Favoured(parts.Candidate):
    starts, competes, handicap = False, True, -100.0

    def __init__(self, kernel):
        self._kernel = kernel

    def __call__(self, problem):
        return self._kernel.expand(len(problem.blurred), -1, -1)


class Even(parts.Score):
    """It gives every kernel of an image the same log odds."""

    def __init__(self, *odds):
        self._odds = torch.tensor(odds)

    def __call__(self, ranking):
        return self._odds[:, None].expand(ranking.kernels.shape[:2])


def bell(sigma):
    return kmtorch.render(torch.tensor([[sigma]]), 11, "simple")


@pytest.mark.brief
def test_the_finalist_with_the_best_score_becomes_the_kernel():
    own = {"search.candidates.own": Favoured(SPOT), "search.margin": 0}
    result = kmtorch.deblur(shaken()[0], keep_sharp=False, **own, **QUICK)
    assert metrics.kernel_similarity(result.kernel, SPOT) > 0.99


@pytest.mark.brief
def test_of_two_kernels_that_score_alike_the_narrower_wins():
    own = {"search.candidates.wide": Favoured(bell(2.0)), "judge.terms.fit": Even(1.0)}
    own |= {"search.candidates.narrow": Favoured(bell(1.0))}
    assert kmtorch.deblur(shaken()[0], keep_sharp=False, **own, **QUICK).trace.winner == "narrow"


def test_under_a_doubtful_kernel_a_lone_edge_rings_less_and_a_texture_is_still_restored():
    down, right = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
    step = 0.25 + 0.5 * (right - 24 - down / 4).clamp(0, 1)
    sharp = torch.stack([step, 0.25 + 0.5 * rand(64, 64).float()]).repeat(2, 1, 1)[:, None]
    blurred = simulate.add_noise(kmtorch.blur(sharp, bell(1.0)), photons=None, read_noise=0.002)
    own = {"search.candidates.own": Favoured(bell(1.15)), "judge.terms.fit": Even(9, 9, 0, 0)}
    images = kmtorch.deblur(blurred, keep_sharp=False, noise=0.002, rounds=1, **own).image
    overshoot = (images[::2] - 0.5).abs()[..., 8:-8, 8:-8].amax((1, 2, 3)) - 0.25
    assert overshoot[1] < 0.6 * overshoot[0]
    gains = (metrics.psnr(images, sharp) - metrics.psnr(blurred, sharp))[1::2]
    assert gains[1] > gains[0] - 0.3
