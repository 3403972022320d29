import numpy as np
import pytest
import scipy.optimize
import torch

from kmtorch.optim import LBFGS, ConjugateGradient, Outcome, short
from kmtorch.optim.directions import QuasiNewton
from kmtorch.optim.drivers import QuasiNewtonSteps
from kmtorch.optim.line_search import WolfeSearch
from tests.helpers import rand

both = pytest.mark.parametrize("optimiser", [LBFGS, ConjugateGradient])


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def bowl(x):
    return ((x - 2) ** 2 * torch.logspace(0, 3, x.shape[-1]).to(x)).sum(-1)


def soft(x):
    return torch.logsumexp(3 * x, -1) + (x - 0.5).square().sum(-1)


def run(optimiser, function, start, **options):
    x = start.clone().requires_grad_()
    solver = optimiser([x], **options)
    solver.step(lambda: function(x))
    return x.detach(), solver


@both
@pytest.mark.parametrize("function", [rosenbrock, bowl, soft])
def test_finds_the_minimum_of_scipy_and_stock_lbfgs(optimiser, function, device):
    start = rand(3, 4)
    found, _ = run(optimiser, function, start.to(device), max_iter=600)
    for row, x0 in zip(found.cpu(), start, strict=True):
        reference = scipy.optimize.minimize(lambda v: function(torch.tensor(v)).item(), x0.numpy())
        np.testing.assert_allclose(row, reference.x, atol=1e-3)
    x = start[0].clone().requires_grad_()
    stock = torch.optim.LBFGS([x], max_iter=500, line_search_fn="strong_wolfe")

    def closure():
        stock.zero_grad()
        (loss := function(x)).backward()
        return loss

    stock.step(closure)
    torch.testing.assert_close(found[0].cpu(), x.detach(), atol=1e-3, rtol=0)


@both
def test_rows_are_independent_midway(optimiser, device):
    start = (rand(4, 5) * torch.tensor([1, 30, 0.1, 5])[:, None]).to(device)
    together, solver = run(optimiser, rosenbrock, start, max_iter=7)
    alone, _ = run(optimiser, rosenbrock, start[2:3], max_iter=7)
    torch.testing.assert_close(together[2:3], alone)
    assert solver.steps.tolist() == [7] * 4
    assert (solver.outcome == Outcome.LIMIT).all()


@both
def test_a_non_finite_row_keeps_its_best_point_and_spares_the_others(optimiser):
    def cliff(x):
        value = (x - 5).square().sum(1)
        return value.where((x[:, 0] < 1) | torch.tensor([False, True]), torch.nan)

    found, solver = run(optimiser, cliff, torch.zeros(2, 1).double(), max_iter=50)
    assert 0.9 < found[0] < 1
    assert found[1].item() == pytest.approx(5)
    assert solver.outcome.tolist() == [Outcome.NON_FINITE, Outcome.CONVERGED]


@both
def test_a_kink_collapses_the_bracket(optimiser):
    def kink(x):
        return torch.where(x > 0.3, x - 0.3, 0.3 - x).sum(1)

    found, solver = run(optimiser, kink, torch.tensor([[2.0]]), max_iter=50)
    assert found.item() == pytest.approx(0.3, abs=1e-4)
    assert solver.outcome.item() == Outcome.BRACKET_COLLAPSED


def test_the_compact_direction_is_the_dense_bfgs_update():
    matrix = rand(6, 6) @ rand(6, 6).T + torch.eye(6)
    steps, gradient, rule = rand(3, 6, seed=1), rand(6, seed=2), QuasiNewton(rand(1, 6), 5)
    for step in steps:
        old, moved = (gradient - matrix @ step)[None], torch.tensor([[True]])
        direction, _ = rule.advance(moved, step[None], old, gradient[None], old)
    last = matrix @ steps[-1]
    inverse = torch.eye(6).double() * (steps[-1] @ last) / (last @ last)
    for s in steps:
        y = matrix @ s
        left = torch.eye(6) - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    torch.testing.assert_close(direction[0], -inverse @ gradient)


@pytest.mark.parametrize("first", [1e-4, 1.0, 300.0])
def test_accepted_steps_meet_the_strong_wolfe_conditions(first):
    def line(t):
        return (t - 3) ** 4 + t, 4 * (t - 3) ** 3 + 1

    value, slope = line(torch.zeros(1, 1))
    search = WolfeSearch(value, slope, torch.full((1, 1), first), 0.1)
    for _ in range(40):
        length = search.length
        if search.judge(*line(length)):
            break
    assert line(length)[0] <= value + 1e-4 * length * slope
    assert line(length)[1].abs() <= -0.1 * slope


def test_several_parameters_and_a_closure_that_calls_backward():
    a, b = torch.zeros(2, 3, requires_grad=True), torch.zeros(2, requires_grad=True)

    def closure():
        loss = (a - 1).square().sum(1) + (b + 2).square()
        loss.sum().backward()
        return loss

    assert LBFGS([a, b]).step(closure).max() < 1e-8
    with pytest.raises(ValueError, match="one loss per row"):
        LBFGS([a]).step(lambda: a.sum())
    with pytest.raises(ValueError, match="first dimension"):
        LBFGS([a, torch.zeros(5, requires_grad=True)])


def test_a_short_fit_never_ends_higher_and_solves_a_small_quadratic():
    root, target = rand(5, 3, 3) + 2 * torch.eye(3), rand(5, 3, seed=1)

    def energy(x):
        return ((root * (x - target)[:, None]).sum(-1)).square().sum(-1)

    values = [energy(short.descend(energy, 0 * target, trials, [])[0]) for trials in (1, 3, 8, 14)]
    assert all(
        (later <= earlier).all()
        for earlier, later in zip([energy(0 * target), *values], values, strict=False)
    )
    assert values[-1].max() < 1e-8
    short.descend(energy, 0 * target, 8, memory := [])
    resumed = energy(short.descend(energy, 0 * target, 3, memory)[0])
    assert resumed.sum() < 0.1 * values[1].sum()
    point, failed = short.descend(
        lambda x: energy(x) * torch.tensor([1, torch.nan, 1, 1, 1]), 0 * target, 4, []
    )
    assert failed.tolist() == [False, True, False, False, False]
    assert point.isfinite().all()


@pytest.mark.parametrize("trials", [1, 2, 6])
def test_a_short_fit_has_not_failed_when_a_trial_overflows(trials):
    def wall(x):
        return (x - 5).square().sum(1).where(x[:, 0] < 1e-3, torch.inf)

    point, failed = short.descend(wall, torch.tensor([[0.0], [1.0]]), trials, [])
    assert 0 <= point[0] < 1e-3 and point[1] == 1
    assert failed.tolist() == [False, True]


def test_more_steps_continue_the_same_lbfgs():
    def trials(steps):
        def energy(x):
            seen.append(x.detach().clone())
            return rosenbrock(x)

        seen = []
        QuasiNewtonSteps(steps).descend(energy, rand(2, 4))
        return torch.stack(seen)

    torch.testing.assert_close(trials(20)[:7], trials(6))
