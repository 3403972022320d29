"""What an ablation needs to be published: a chance floor, traces, and batches that lose no case."""

import numpy as np
import pytest
import torch

import kmtorch
from experiments.counting import count
from kmtorch import io, metrics, parts, simulate
from kmtorch.study import cases, statistics
from tests.helpers import rand, results, run

pytestmark = pytest.mark.brief

SHAKE = {"kind": "shake", "strengths": [5], "frames": 2, "size": 48, "grey": True}
BASE = {"methods": ["fast"], "simulate": {"a": SHAKE}, "settings": {"kernel_size": 9}}


class Rough(parts.Penalty):
    weight = 1e-6

    def __call__(self, kernel, gaussians):
        return sum(kernel.diff(dim=d).square().sum((1, 2)) for d in (1, 2))


def table(folder, title):
    return (folder / "tables.md").read_text().partition(f"## {title}\n")[2].partition("##")[0]


@pytest.mark.filterwarnings("error")
def test_a_penalty_that_means_nothing_is_within_chance_and_off_is_not_ignored(tmp_path):
    grid = {"energy.penalties.rough": [None, Rough()], "smoothing": [0.2, 20]}
    settings = BASE["settings"] | {"keep_sharp": False}
    rows = kmtorch.sweep(BASE | {"grid": grid, "settings": settings}, tmp_path)
    assert (
        table(tmp_path, "Paired differences in energy.penalties.rough").count("within chance") == 2
    )
    assert "within chance" not in table(tmp_path, "Paired differences in smoothing")
    assert "chance floor" in table(tmp_path, "Means") and set(rows.frame.ignored) == {""}
    assert "ignored" not in (tmp_path / "tables.tex").read_text()


@pytest.mark.parametrize("seeds", [1, 3])
def test_the_floor_is_what_the_normal_law_gives(seeds):
    rng, images = np.random.default_rng(0), 400
    rows = [
        {"set": "s", "method": "m", "name": n, "x": x, "seed": seed, "psnr": n + rng.normal(0, 0.3)}
        | ({"twin_psnr": n + rng.normal(0, 0.3)} if (x, seeds) == (0, 1) else {})
        for n, x, seed in np.ndindex(images, 2, seeds)
    ]
    frame = statistics.with_chance(statistics.framed(rows, ["x"]), ["x"])
    floor = statistics.effects(frame, ["x"], "x").frame["chance floor (dB)"][0]
    assert float(floor) == pytest.approx(1.96 * 0.3 * (2 / images / seeds) ** 0.5, rel=0.1)


def test_a_failing_metric_costs_its_own_cell_and_the_callback_gets_each_row(tmp_path):
    own, seen = {"bad": lambda a, b: 1 / 0, "good": lambda a, b: 2}, []
    with pytest.warns(UserWarning, match="the metric 'bad' failed: division by zero"):
        rows = kmtorch.sweep(BASE, tmp_path, metrics=own, callback=seen.append)
    assert [(row["bad"], row["good"], row["error"]) for row in rows] == [(None, 2, None)] * 2
    assert rows[0]["psnr"] > 10 and seen == list(rows)


def test_a_new_metric_is_taken_from_the_saved_images(tmp_path, monkeypatch):
    def logged(blurred):
        with open("calls", "a") as file:
            file.write("x")
        return 0.9 * blurred

    monkeypatch.chdir(tmp_path)
    spec, worst = (
        BASE | {"methods": [logged], "save_images": True},
        lambda a, b: (a - b).abs().max(),
    )
    kmtorch.sweep(spec, "run")
    later = kmtorch.sweep(spec, "run", metrics={"worst": worst})
    assert (tmp_path / "calls").read_text() == "xx"
    at_once = kmtorch.sweep(spec, "other", metrics={"worst": worst})
    assert list(later.frame.worst) == pytest.approx(list(at_once.frame.worst), abs=1e-6)


def test_a_row_keeps_its_trace_and_can_be_replayed(tmp_path, capsys):
    simulate.write_set(tmp_path / "set", **SHAKE)
    (spec := tmp_path / "a.toml").write_text('sets = ["set"]\nmethods = ["fast"]')
    rows = kmtorch.sweep(spec, tmp_path / "run", batch_size=1)  # as a replay is, to the last bit
    result = rows.replay(rows.frame.psnr.idxmax())
    row = rows[rows.frame.psnr.idxmax()]
    scores = {one.name: one.score for one in result.trace.candidates}
    assert row["winner"] == result.trace.winner
    assert row["trace"]["candidates"] == pytest.approx(scores, abs=1e-3)
    assert run("sweep", spec, "-o", tmp_path / "run", "--replay", 0) == 0
    assert "loop stopped" in capsys.readouterr().out
    assert io.read(tmp_path / "run" / "replays" / "0.png").pixels.shape[-1] > 4 * 48
    assert run("sweep", spec, "-o", tmp_path / "run", "--replay", 2) == 1


def test_batches_span_the_sets_and_are_halved_when_memory_runs_out(tmp_path, monkeypatch):
    sizes, solved = [], cases.solved

    def limited(batch, *rest):
        sizes.append(len(batch))
        if len(batch) > 3:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return solved(batch, *rest)

    monkeypatch.setattr(cases, "solved", limited)
    spec = BASE | {"simulate": {"a": SHAKE | {"strengths": [3, 5]}, "b": SHAKE | {"seed": 1}}}
    whole = kmtorch.sweep(spec, tmp_path / "whole")
    assert sizes == [6, 3, 3]
    pairs = kmtorch.sweep(spec, tmp_path / "pairs", batch_size=2)
    assert sizes[3:] == [2, 2, 2] and len(results(tmp_path / "whole")) == 6
    assert list(whole.frame.psnr) == pytest.approx(list(pairs.frame.psnr), abs=0.05)


def test_a_sweeps_operations_hardly_grow_with_its_cases(tmp_path):
    def operations(frames):
        spec = BASE | {"simulate": {"a": SHAKE | {"frames": frames}}, "error_ratio": True}
        return count(lambda: kmtorch.sweep(spec, tmp_path / str(frames))).operations

    assert operations(24) < 1.3 * operations(3)


@pytest.mark.parametrize("gain", [False, True])
def test_a_batch_is_aligned_as_each_image_is(gain):
    sharp = kmtorch.blur(rand(3, 1, 40, 44), torch.full((3, 3), 1 / 9))
    moved = torch.stack([x.roll((n, 2 - 2 * n), (1, 2)) for n, x in enumerate(sharp)])
    found, inside = metrics.align(moved * (1 + gain), sharp, border=6, shift=4, gain=gain)
    assert torch.allclose(found, inside)
