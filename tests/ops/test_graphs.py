"""A replayed stage gives what a plain one does. Without CUDA, a tape stands in for its graphs."""

import gc
import threading
import warnings
import weakref
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import pytest
import torch

import kmtorch
from kmtorch import IgnoredSettingWarning, ops, parts, simulate
from kmtorch.config.methods import MIXTURE
from kmtorch.doctor.checks import Checks
from kmtorch.estimate.progress import bar
from kmtorch.ops import graphs, runtime, trees
from tests.helpers import shaken
from tests.tape import taped

pytestmark = pytest.mark.brief

BRIEF = {"kernel_size": 11, "rounds": 1}


@pytest.fixture
def held(device, monkeypatch):
    """Yield a function that returns the names of the stages that have a graph."""
    monkeypatch.setattr(graphs, "PROVEN", True)
    graphs.release()
    with taped() if device.type == "cpu" else nullcontext():
        yield lambda: set(graphs.held(torch.zeros(1).to(device).device))
    graphs.release()


def crops(device, count=3):
    return [shaken(seed)[0][None, :, 30:94, 30:94].to(device) for seed in range(count)]


def test_replays_on_new_images_give_the_plain_results_and_leave_earlier_ones_alone(device, held):
    results = [kmtorch.deblur(images, **BRIEF) for images in crops(device)]
    assert {"_solution", "_solved"} < held()
    for images, result in zip(crops(device), results, strict=True):
        plain = kmtorch.deblur(images, capture=False, **BRIEF)
        torch.testing.assert_close(result.image, plain.image)
        torch.testing.assert_close(result.kernel, plain.kernel)
        assert repr(result.trace) == repr(plain.trace)


def test_a_call_leaves_no_tensor_for_the_collector(device, held):
    def restore():
        result = kmtorch.deblur(images := crops(device, 1)[0], "fast", **BRIEF)
        return [weakref.ref(part) for part in (images, result.image, result.trace[0]._record.mask)]

    restore(), restore()  # the first calls import modules and record
    gc.disable()
    try:
        assert [part() for part in restore()] == [None] * 3
    finally:
        gc.enable()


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


@pytest.mark.parametrize(
    ("capture", "daemon", "name", "captured"),
    [(True, False, "", False), (True, True, "", True), ("auto", True, "", False)]
    + [("auto", False, graphs.THREAD_NAME, True)],
)
def test_no_capture_begins_while_another_thread_may_use_the_device(
    device, held, capture, daemon, name, captured
):
    images, done = crops(device, 1)[0], threading.Event()
    (other := threading.Thread(target=done.wait, daemon=daemon, name=name)).start()
    restore = partial(kmtorch.deconvolve, images, torch.ones(3, 3), last_steps=2, capture=capture)
    try:
        restore(), restore()
        assert bool(held()) == captured
    finally:
        done.set()
        other.join()
    restore()
    assert held()


def test_a_progress_bar_or_a_data_loader_does_not_keep_a_capture_off(device, held):
    with bar("waiting", 1):
        for images in torch.utils.data.DataLoader(crops("cpu"), None, num_workers=1):
            kmtorch.deconvolve(images.to(device), torch.ones(3, 3), last_steps=2)
    assert held()


def test_by_default_a_stage_that_cannot_be_captured_runs_plain_without_a_word(device, held):
    with warnings.catch_warnings(action="error", category=IgnoredSettingWarning):
        for own in ({"optimizer": "torch_lbfgs"}, {"callback": id}):
            for images in crops(device, 2):
                kmtorch.deblur(images, "fast", kernel_size=7, rounds=1, **own)
    assert "_solution" not in held() and "_solved" in held()


def test_batches_that_split_differently_share_their_graphs_and_keep_their_results(device, held):
    sky = ops.gaussian(simulate.star_field(64).mean(0, True)[None] ** 2, 1.3)
    stars = simulate.add_noise(sky, photons=1e4, read_noise=1e-4).to(device)
    scenes = [*crops(device, 3), stars, stars.flip(2), stars.flip(3)]
    for rows in ([0, 1, 2, 3], [4, 1, 3, 0], [3, 4, 2, 5]):
        batch = torch.cat([scenes[row] for row in rows])
        result, plain = (kmtorch.deblur(batch, capture=c, kernel_size=11) for c in ("auto", False))
        assert ["stars" in trace.stopped for trace in result.trace] == [row > 2 for row in rows]
        torch.testing.assert_close(result.image, plain.image, atol=2e-3, rtol=0)
    assert graphs.held(batch.device).count("_solution") == 1


def test_rows_are_repeated_only_where_that_is_nearly_free(device, held):
    small, large = (torch.empty(1, 1, side, side).expand(100, -1, -1, -1) for side in (256, 2048))
    with graphs.capturing(device, "auto"):
        counts = [len(graphs.evened([*range(n)], small)) for n in (1, 32, 33, 97)]
        assert counts == [32, 32, 64, 100] and graphs.evened([3, 5], large) == [3, 5]
    assert graphs.evened([3, 5], small) == [3, 5]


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
    monkeypatch.setattr(graphs, "INPUT_SHARE", 0)
    with pytest.raises(RuntimeError, match="not captured"):
        checks.replayed().run(checks.blurred.to(device))


def doubled(values, times=1):
    for _ in range(times):
        values = 2 * values
    return values


def test_only_the_latest_graphs_are_kept_and_none_that_is_too_long(device, held, monkeypatch):
    monkeypatch.setattr(graphs, "MOST_OPERATIONS", 2)
    stage = graphs.replayable(doubled)
    with graphs.capturing(device, "auto"), torch.no_grad():
        for length in [1, 1, 2, 2, 3, 3, 1, 1, 1]:
            assert stage(values := torch.rand(length, device=device)).equal(2 * values)
        for _ in range(3):
            assert stage(values, 3).equal(8 * values)
    assert [graph.operations for graph in graphs._stages(values.device).graphs.values()] == [1, 1]


def test_graphs_go_when_they_keep_too_much_memory_or_it_is_needed(device, held):
    stage, values = graphs.replayable(doubled), torch.ones(2, device=device)

    def work(rows):
        if held():
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return rows

    with graphs.capturing(device, "auto"), torch.no_grad():
        stage(values), stage(values)
        assert held() and runtime.in_chunks(work, values[:1], device) == [slice(0, 1)]
        stage(values), stage(values)
        assert held()
        recorder = graphs._stages(values.device).recorder
        recorder.kept = recorder.memory // 2
        assert stage(values).equal(2 * values) and not held()


def test_a_value_is_built_again_from_its_form_and_other_tensors():
    value = MIXTURE, [torch.ones(2), {"a": (None, torch.zeros(1))}]
    form, tensors = trees.taken_apart(value)
    method, (first, nested) = trees.built(form, [tensor + 1 for tensor in tensors])
    assert (method, first.tolist(), nested) == (MIXTURE, [2, 2], {"a": (None, 1)})
    assert {form: 1}[trees.taken_apart(value)[0]]
