"""Watching the loop, starting it from a kernel, and mixtures of known blurs."""

import numpy as np
import pytest
import scipy.signal
import torch
from matplotlib.figure import Figure

import kmtorch
from kmtorch import metrics, simulate
from kmtorch.config import registry
from kmtorch.kernels.gaussians import to_kernel
from tests.helpers import QUICK, photograph, rand, shaken, turbulent


@pytest.mark.parametrize("method", ["mixture", "paper", "xu2010"])
def test_a_callback_sees_every_round_and_changes_nothing(method):
    batch, steps = torch.stack([shaken(i)[0] for i in range(2)]), []

    def meddle(step):
        steps.append(step._replace(kernel=step.kernel.clone(), latent=step.latent.clone()))
        step.kernel.zero_()
        step.latent.zero_()

    result = kmtorch.deblur(batch, method, callback=meddle, **QUICK)
    assert torch.equal(result.image, kmtorch.deblur(batch, method, **QUICK).image)
    assert len(steps) == result.history.shape[1]
    places = [(step.level, step.round) for step in steps]
    assert places == sorted(set(places))
    assert {(len(s.kernel), len(s.latent), len(s.energy), s.images) for s in steps} == {
        (2, 2, 2, (0, 1))
    }
    assert (steps[-1].latent.shape, steps[-1].progress) == (batch.shape, pytest.approx(1))
    assert metrics.kernel_similarity(steps[-1].kernel, result.kernel).min() > 0.85


def test_a_steps_energy_is_its_mean_squared_residual():
    blurred, steps = turbulent()[0][0].double(), []
    options = {"schedule.border": 0.5, "prepare.statistics.plateau": 999}
    kmtorch.deblur(blurred, "paper", callback=steps.append, **QUICK, **options)
    step, inner = steps[0], np.s_[8:-9, 8:-9]
    predicted = scipy.signal.convolve2d(step.latent[0], step.kernel, "same")[inner]
    # The loop's intensity scale is its own, so the residual is taken from a fitted line.
    seen = blurred[0][inner].flatten().numpy()
    line = np.polyval(np.polyfit(seen, predicted.ravel(), 1), seen)
    assert step.energy.item() == pytest.approx(np.mean((predicted.ravel() - line) ** 2), rel=0.3)
    assert steps[-1].energy < step.energy


def test_progress_goes_to_standard_error(capsys):
    kmtorch.deblur(shaken()[0], "fast", **QUICK)
    assert capsys.readouterr() == ("", "")
    kmtorch.deblur_frames(turbulent(2)[0], "fast", progress=True, **QUICK)
    out, err = capsys.readouterr()
    assert (out, "100%" in err) == ("", True)


@pytest.mark.parametrize("method", ["mixture", "pan2016"])
@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.numpy, kmtorch.fit_mixture])
def test_a_good_guess_needs_one_round(method, form):
    blurred, sharp, kernels = (
        torch.stack(part) for part in zip(*map(shaken, range(4)), strict=True)
    )
    results = [
        kmtorch.deblur(blurred, method, rounds=1, initial=initial, **QUICK)
        for initial in (None, form(kernels), form(kernels.flip(1)))
    ]
    cold, warm, mirrored = (metrics.psnr(r.image, sharp, aligned=True).mean() for r in results)
    # From cold, `pan2016` can get as far, in a round on every scale.
    assert warm > max(cold - 0.5, mirrored + 1)
    assert (results[1].iterations < results[0].iterations).all()


def test_each_image_starts_from_its_own_guess():
    batch, _, kernels = (torch.stack(part) for part in zip(*map(shaken, range(2)), strict=True))
    together = kmtorch.deblur(batch, initial=kernels, rounds=1, kernel_size="auto")
    assert (metrics.kernel_similarity(together.kernel, kernels) > 0.85).all()
    again = kmtorch.deblur(batch, initial=together.mixture, rounds=1, **QUICK)
    assert (metrics.kernel_similarity(again.kernel, kernels) > 0.85).all()


def test_the_papers_loop_resumes_from_its_mixture():
    blurred = turbulent()[0][0]
    first = kmtorch.deblur(blurred, "paper", rounds=2, decay=1)
    resumed = kmtorch.deblur(blurred, "paper", rounds=2, decay=1, initial=first.mixture)
    whole = kmtorch.deblur(blurred, "paper", rounds=4, decay=1).kernel
    assert (resumed.kernel - whole).norm() < 0.1 * (first.kernel - whole).norm()


@pytest.mark.parametrize(
    ("initial", "text"),
    [
        (torch.zeros(5, 5), "positive sum"),
        (torch.ones(5), r"\(h, w\)"),
        (torch.ones(3, 5, 5), "one kernel"),
        (torch.ones(41, 41), "larger"),
    ],
)
def test_a_wrong_guess_is_named(initial, text):
    with pytest.raises(ValueError, match=f"initial.*{text}"):
        kmtorch.deblur(shaken()[0], initial=initial, **QUICK)


@pytest.mark.parametrize(
    ("psf", "error"),
    [
        (simulate.shake_kernels(2, 19), 0.16),
        (simulate.defocus_kernels(2, 5), 0.08),
        (simulate.turbulence_kernels(2, 8, size=41), 0.15),
    ],
)
def test_a_mixture_fits_a_measured_kernel(psf, error, device):
    mixture = kmtorch.fit_mixture(300 * psf.to(device))
    assert ((mixture.render().cpu() - psf).norm(dim=(1, 2)) < error * psf.norm(dim=(1, 2))).all()


def test_a_known_mixture_is_found_again_with_its_unused_slots_empty():
    blobs = torch.tensor([[0.0, -5, 1, 1.5, 0.5, 1], [-1, 4, -3, 1, 0, 2]])
    mixture = kmtorch.fit_mixture(kmtorch.render(blobs, 25)[:-1, 2:-2].numpy(), components=8)
    assert mixture.weights[:2].tolist() == pytest.approx(blobs[:, 0].softmax(0).tolist(), abs=0.01)
    torch.testing.assert_close(mixture.means[:2].float(), blobs[:, 1:3], atol=0.05, rtol=0)
    assert not mixture.weights[2:].any()
    assert not mixture.means[2:].any()


@pytest.mark.parametrize("name", registry.FAMILIES)
def test_a_family_finds_its_own_parameters_again_and_moves_them(name):
    family = registry.build(registry.FAMILIES, "family", name)
    gaussians = family.gaussians(parameters := 0.5 + 2 * rand(1, 3, len(family.roles)))
    again = family.gaussians(family.nearest(gaussians))
    torch.testing.assert_close(to_kernel(again, 15), to_kernel(gaussians, 15))
    x = torch.ones(1, 3).double()
    moved, free = family.gaussians(family.shifted(parameters, x, -2 * x)), len(family.roles) > 2
    torch.testing.assert_close((moved.x, moved.y), (gaussians.x + free, gaussians.y - 2 * free))


def test_a_pair_gives_its_kernel_unflipped_and_in_place(device):
    scene, kernel = photograph("astronaut", 180, 40, 120), simulate.shake_kernels(1, 11, size=21)[0]
    kernel, inside = kernel.roll(2, 1), np.s_[:, 20:-20, 20:-20]
    blurred = 3 * simulate.add_noise(kmtorch.blur(scene, kernel))[inside] + 7
    blurred[:, 50:60, 50:60] = torch.nan
    found = kmtorch.estimate_kernel(blurred.to(device), scene[inside], kernel_size=21).render()
    assert (found.cpu() - kernel).norm() < 0.2 * kernel.norm()
    with pytest.raises(ValueError, match="one shape"):
        kmtorch.estimate_kernel(blurred, scene)
    with pytest.raises(ValueError, match="constant"):
        kmtorch.estimate_kernel(scene, torch.ones_like(scene))


def test_a_plot_puts_each_component_over_its_pixels():
    blob = torch.tensor([[0.0, -5, 3, 2, 2, 0.5]])
    mixture = kmtorch.fit_mixture(kmtorch.render(blob, 31), components=4)
    axes = mixture.plot(Figure().subplots())
    (ellipse,), (picture,) = axes.patches, axes.images
    assert ellipse.center == pytest.approx((-5, 3), abs=0.05)
    assert ellipse.contains_point(axes.transData.transform((-4, 4)))
    assert not ellipse.contains_point(axes.transData.transform((-3.5, 1.5)))
    assert np.unravel_index(picture.get_array().argmax(), (31, 31)) == (15 - 3, 15 - 5)
    assert picture.get_extent() == [-15.5, 15.5, -15.5, 15.5]
    with pytest.raises(ValueError, match=r"mixture\[0\]"):
        mixture[None].plot()
