"""What decides speed on a GPU, counted rather than timed."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._pytree import tree_map_only

import kmtorch
from experiments.counting import count
from experiments.drawn_sky import expose
from kmtorch import pipeline, simulate
from kmtorch.config import constants
from kmtorch.config.methods import METHODS
from kmtorch.estimate import plan
from kmtorch.optim.batched import CHECK_EVERY
from tests.helpers import QUICK, shaken, turbulent
from tests.select.test_evidence import night

pytestmark = pytest.mark.brief


def counted(method, batch=1, **settings):
    images = shaken()[0][:, :64, :64].repeat(batch, 1, 1, 1)
    return count(lambda: kmtorch.deblur(images, method, **QUICK, **settings))


@pytest.mark.parametrize("method", ["mixture", "fast", "paper", "pan2016", "xu2010", "bai2018"])
def test_operations_and_synchronisations_do_not_grow_with_the_batch(method):
    counted(method)  # fills the caches
    small, large = counted(method, 2), counted(method, 7)
    assert large == small
    assert 0 < small.synchronisations <= 14


def test_the_inner_loops_do_not_synchronise():
    counted("mixture")  # fills the caches
    short = counted("mixture", rounds=1, inner_steps=2, last_steps=2, search=False)
    long = counted("mixture", rounds=4, inner_steps=8, last_steps=20, search=False)
    assert long.operations > 3 * short.operations
    assert long.synchronisations == short.synchronisations
    short, long = (counted("mixture", rounds=rounds) for rounds in (1, 3))
    assert long.synchronisations == short.synchronisations


def test_a_long_fit_checks_convergence_every_few_steps():
    base, long = (counted("paper", rounds=1, inner_steps=steps) for steps in (2, 30))
    assert 0 < long.synchronisations - base.synchronisations <= (3 * 30 + 2) / CHECK_EVERY


@pytest.mark.brief(False)
def test_the_default_with_its_search_dispatches_under_80_000_operations():
    images = turbulent(2, 10, 160)[0]
    kmtorch.deblur(images, rounds=1)  # fills the tables
    assert count(lambda: kmtorch.deblur(images)).operations < 80_000


@pytest.mark.parametrize("own", ["point, on ground", "streak"])
def test_the_estimate_runs_without_any_data(own):
    """A wait for the host or a branch on a value raises under this mode."""
    page = kmtorch.blur(simulate.text_page(96), torch.full((3, 3), 1 / 9))
    image = night(simulate.shake_kernels(1, 9, size=15)[0])[0] if own == "streak" else page
    images = image.expand(2, 1, 1, -1, -1)
    method = constants.replaced(METHODS["mixture"], "schedule.rounds", 1)
    method = constants.replaced(method, "schedule.coarsening", 2)
    (group,) = pipeline._observe(images, method, pipeline.Given())
    seen = method.prepare.region.scene(group.prepared.roi, group.plan.size)
    method = plan.suited(group.plan.method, seen, group.plan.size)
    group = group._replace(plan=group.plan._replace(method=method))
    with torch.no_grad(), FakeTensorMode() as mode:
        seen = tree_map_only(torch.Tensor, mode.from_tensor, seen)
        solution, _ = pipeline._solution(seen, group.plan, group.given, None)
    assert solution.kernel.shape == (2, 1, 31, 31)
    assert {"spectral", own} < set(solution.comparisons[0].names)


def test_star_fields_share_a_batch():
    fields = torch.stack([torch.from_numpy(expose(seed).counts) for seed in range(8)])[:, None]
    one, eight = (count(lambda x=x: kmtorch.deblur(x)) for x in (fields[:1], fields))
    assert eight.operations < 1.5 * one.operations
    assert eight.synchronisations < 1.5 * one.synchronisations


def test_images_with_different_bars_share_a_batch():
    def operations(widths):
        images = shaken()[0].repeat(4, 1, 1, 1)
        for image, width in zip(images, widths, strict=True):
            image[:, :width] = image[:, -width:] = 0
        return count(lambda: kmtorch.deblur(images, rounds=2, **QUICK)).operations

    operations([9] * 4)  # fills the tables
    assert operations([5, 9, 14, 20]) < 1.1 * operations([9] * 4)
