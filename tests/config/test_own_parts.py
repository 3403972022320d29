"""A user's candidate, score and data term, which come in by the door of the built-in ones."""

import numpy as np
import pytest
import scipy.optimize
import torch

import kmtorch
from kmtorch import IgnoredSettingWarning, metrics, parts, simulate
from kmtorch.config.methods import MIXTURE
from kmtorch.restore.data import Absolutes, Huber, Squares
from tests.helpers import QUICK, agreement, gain, observed, rand, shaken

pytestmark = pytest.mark.brief


class Known(parts.Candidate):
    def __init__(self, kernels, **attributes):
        self._kernels = kernels
        vars(self).update(attributes)

    def __call__(self, problem):
        return 7 * self._kernels


def test_the_built_in_parts_are_of_the_public_kinds():
    assert all(isinstance(c, parts.Candidate) for c in MIXTURE.search.candidates.values())
    assert all(isinstance(term, parts.Score) for term in MIXTURE.judge.terms.values())
    assert isinstance(MIXTURE.last_pass.data, parts.DataTerm)


@pytest.mark.parametrize("roles", [{}, {"starts": False, "competes": True}])
def test_a_candidate_wins_where_it_is_right_and_stays_out_where_it_has_no_kernel(roles):
    kernel = simulate.shake_kernels(1, 19, size=31, seed=3)[0]
    blurred = observed("grass", kernel, 160)[0].expand(2, -1, -1, -1)
    own = {"search.candidates.mine": Known(torch.stack([kernel, 0 * kernel]), **roles)}
    result = kmtorch.deblur(blurred, rounds=2, **own, **{"search.candidates.spectral": None})
    assert result.trace[0].winner == "mine"
    assert "mine" not in [c.name for c in result.trace[1].candidates]
    found = metrics.kernel_similarity(result.kernel, kernel)
    assert found[0] > 0.8 > found[1]


def test_a_candidate_is_named_where_it_cannot_act_or_is_wrong():
    blurred, _, kernel = shaken()
    with pytest.warns(IgnoredSettingWarning, match="search.candidates.mine"):
        kmtorch.deblur(blurred, "fast", **QUICK, **{"search.candidates.mine": Known(kernel[None])})
    with pytest.raises(ValueError, match=r"'mine' must return kernels \(1, h, w\)"):
        kmtorch.deblur(blurred, **QUICK, **{"search.candidates.mine": Known(kernel)})


class Round(parts.Score):
    weight = 1e4

    def __call__(self, ranking):
        kernels = ranking.kernels
        return -(kernels - kernels.flip(2, 3)).square().sum((2, 3)) - kernels.amax((2, 3)) ** 8


def test_a_score_changes_the_winner_and_has_a_weight():
    blurred, own = shaken()[0], {"judge.terms.round": Round()}
    plain, changed, idle = (
        kmtorch.deblur(blurred, **QUICK, **settings)
        for settings in ({}, own, own | {"judge.terms.round.weight": 0})
    )
    assert changed.trace.winner in ("spot", "defocus")
    assert plain.trace.winner not in ("spot", "defocus")
    assert torch.equal(idle.image, plain.image)
    summed = type("Summed", (parts.Score,), {"__call__": lambda self, r: r.kernels.sum()})
    with pytest.raises(ValueError, match="'mine' must return"):
        kmtorch.deblur(blurred, "fast", **{"judge.terms.mine": summed()})


class Cauchy(parts.DataTerm):
    def __call__(self, residual):
        return 2 * (residual.square() / 4).log1p()


@pytest.mark.parametrize("term", [Squares(), Huber(), Absolutes(), Cauchy()])
def test_a_data_terms_step_is_the_minimum_of_its_cost(term):
    residuals, precision, deviation, rho = (rand(40) - 0.5), 0.6, 0.02, 0.4
    dual = term._dual(torch.tensor(precision), torch.tensor(deviation), rho)(residuals)
    for given, found in zip(residuals.tolist(), (residuals - dual).tolist(), strict=True):

        def energy(r, given=given):
            cost = float(term(torch.tensor(r / deviation, dtype=torch.float64)))
            return precision * deviation**2 * cost + rho / 2 * (r - given) ** 2

        best = scipy.optimize.minimize_scalar(
            energy, bounds=sorted((0, given)), options={"xatol": 1e-8}
        )
        assert abs(found - best.x) < (0.1 if isinstance(term, Cauchy) else 1e-3) * abs(given)


def test_a_data_term_acts_through_autograd():
    blurred, sharp, kernel = shaken()
    mine = type("Mine", (parts.DataTerm,), {"__call__": lambda self, r: r * r / 2})
    own, built_in = (
        kmtorch.deconvolve(blurred, kernel, **{"last_pass.data": t}) for t in (mine(), Squares())
    )
    assert agreement(own, built_in) > 80
    spoilt = blurred.clone()
    for y, x in np.random.default_rng(0).integers(15, 110, (25, 2)):
        spoilt[:, y : y + 2, x : x + 2] = 0.5
    robust, plain = (
        gain(kmtorch.deconvolve(spoilt, kernel, **{"last_pass.data": term}), spoilt, sharp)
        for term in (Cauchy(), Squares())
    )
    assert robust > plain + 1


def test_a_layer_has_a_gradient_through_a_users_data_term():
    layer = kmtorch.nn.BlindDeblur(
        9, method="fast", gradient="fixed", keep_sharp=False, **{"last_pass.data": Cauchy()}
    )
    blurred, _, kernel = shaken()
    image = blurred[None, :, :48, :48].double()

    def loss(smoothing):
        return layer(image, smoothing=smoothing).square().sum()

    assert torch.autograd.gradcheck(loss, torch.ones(1).double().requires_grad_(), rtol=1e-3)
