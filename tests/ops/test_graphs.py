"""A replayed stage gives what a plain one does. Without CUDA, a tape stands in for its graphs."""

import threading
from contextlib import nullcontext
from dataclasses import dataclass

import pytest
import torch

import kmtorch
from kmtorch import IgnoredSettingWarning, parts, simulate
from kmtorch.config.methods import MIXTURE
from kmtorch.doctor.checks import Checks
from kmtorch.ops import graphs, trees
from tests.helpers import shaken
from tests.tape import taped

pytestmark = pytest.mark.brief

BRIEF = {"kernel_size": 11, "rounds": 1}


@pytest.fixture
def held(device):
    """Yield a function that returns the names of the stages that have a graph."""
    graphs.release()
    with taped() if device.type == "cpu" else nullcontext():
        yield lambda: set(graphs.held(torch.zeros(1).to(device).device))
    graphs.release()


def crops(device, count=3):
    return [shaken(seed)[0][None, :, 30:94, 30:94].to(device) for seed in range(count)]


def test_replays_on_new_images_give_the_plain_results_and_leave_earlier_ones_alone(device, held):
    results = [kmtorch.deblur(images, capture=True, **BRIEF) for images in crops(device)]
    assert {"_solution", "_solved"} < held()
    for images, result in zip(crops(device), results, strict=True):
        plain = kmtorch.deblur(images, capture=False, **BRIEF)
        torch.testing.assert_close(result.image, plain.image)
        torch.testing.assert_close(result.kernel, plain.kernel)
        assert repr(result.trace) == repr(plain.trace)


def test_another_setting_or_kernel_is_not_served_by_the_old_graph(device, held):
    (images,), kernels = crops(device, 1), simulate.shake_kernels(3, 5, size=11).to(device)
    for steps in (2, 3):
        for kernel in kernels:
            restored = kmtorch.deconvolve(images, kernel, last_steps=steps, capture=True)
            plain = kmtorch.deconvolve(images, kernel, last_steps=steps, capture=False)
            torch.testing.assert_close(restored, plain)
    assert "_solved" in held()


def test_nothing_is_captured_on_first_sight_or_when_it_is_turned_off(device, held):
    for images in crops(device, 2):
        kmtorch.deblur(images, "fast", kernel_size=11, capture=False)
    kmtorch.deblur(images, "fast", kernel_size=11, capture=True)
    assert not held()


def test_a_users_part_and_a_callback_run_every_time(device, held):
    @dataclass(frozen=True)
    class Counted(parts.Penalty):
        def __call__(self, kernel, gaussians):
            calls.append(1)
            return 0 * kernel.sum((1, 2))

    calls = []
    for own in ({"energy.penalties.own": Counted()}, {"callback": lambda _: calls.append(1)}):
        counts = set()
        for images in crops(device, 3):
            calls.clear()
            with pytest.warns(IgnoredSettingWarning, match="a part of your own"):
                kmtorch.deblur(images, "fast", kernel_size=11, rounds=1, capture=True, **own)
            counts.add(len(calls))
        assert len(counts) == 1 and 0 not in counts


@pytest.mark.parametrize("settings", [{"optimizer": "torch_lbfgs"}, {"prior": "low_rank"}])
def test_a_stage_that_waits_for_the_host_runs_plain(device, held, settings):
    images, options = (
        crops(device, 1)[0],
        {"kernel_size": 7, "rounds": 1, "capture": True, **settings},
    )
    with pytest.warns(IgnoredSettingWarning, match="capture is ignored in _solution"):
        first, _, third = (kmtorch.deblur(images, "fast", **options).image for _ in range(3))
    assert "_solution" not in held() and "_solved" in held()
    torch.testing.assert_close(third, first, atol=2e-3, rtol=0)


def test_no_capture_begins_while_another_thread_may_use_the_device(device, held):
    images, done = crops(device, 1)[0], threading.Event()
    (other := threading.Thread(target=done.wait)).start()
    try:
        for _ in range(2):
            kmtorch.deconvolve(images, torch.ones(3, 3), last_steps=2, capture=True)
        assert not held()
    finally:
        done.set()
        other.join()
    kmtorch.deconvolve(images, torch.ones(3, 3), last_steps=2, capture=True)
    assert held()


def test_graphs_go_with_the_fft_plans_that_they_read(device, held):
    images = crops(device, 1)[0]
    before = [
        kmtorch.deconvolve(images, torch.ones(3, 3), last_steps=2, capture=True) for _ in range(2)
    ]
    assert held()
    if device.type == "cuda":
        torch.backends.cuda.cufft_plan_cache.clear()
    else:
        graphs._stages(device).recorder.plans_kept = False
    after = kmtorch.deconvolve(images, torch.ones(3, 3), last_steps=2, capture=True)
    assert not held()
    torch.testing.assert_close(after, before[0])


def test_a_device_without_graphs_says_so():
    with pytest.warns(IgnoredSettingWarning, match="capture is ignored: it needs CUDA"):
        kmtorch.deconvolve(torch.rand(32, 32), torch.ones(3, 3), capture=True)


def test_the_doctor_holds_a_replay_against_the_cpu(device, held, monkeypatch):
    checks = Checks()
    checks.blurred, checks.sharp = checks.blurred[..., :48, :48], checks.sharp[..., :48, :48]
    assert checks.compare(checks.replayed(), device).passed
    graphs.release()
    monkeypatch.setattr(graphs, "MOST_VALUES", 0)
    with pytest.raises(RuntimeError, match="not captured"):
        checks.replayed().run(checks.blurred.to(device))


def test_only_the_latest_graphs_are_kept(device, held, monkeypatch):
    monkeypatch.setattr(graphs, "MOST_GRAPHS", 2)
    double = graphs.replayable(lambda values: 2 * values)
    with graphs.capturing(device), torch.no_grad():
        for length in [1, 1, 2, 2, 3, 3, 1, 1, 1]:
            assert double(values := torch.rand(length, device=device)).equal(2 * values)
    assert len(graphs.held(values.device)) == 2


def test_a_value_is_built_again_from_its_form_and_other_tensors():
    value = MIXTURE, [torch.ones(2), {"a": (None, torch.zeros(1))}]
    form, tensors = trees.taken_apart(value)
    method, (first, nested) = trees.built(form, [tensor + 1 for tensor in tensors])
    assert (method, first.tolist(), nested) == (MIXTURE, [2, 2], {"a": (None, 1)})
    assert {form: 1}[trees.taken_apart(value)[0]]
