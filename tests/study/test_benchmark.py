import csv
import shutil

import numpy as np
import pandas
import pytest
import torch

import kmtorch
from kmtorch import io, metrics
from kmtorch.study.benchmark import conditions, report
from kmtorch.study.benchmark.conditions import draw
from kmtorch.study.benchmark.scenes import DRAWN, photographs
from tests.helpers import photograph, results, run

pytestmark = pytest.mark.brief


@pytest.fixture
def scenes(tmp_path):
    for index, name in enumerate(("camera", "astronaut", "coins", "brick", "coffee")):
        io.write(tmp_path / "scenes" / "mine" / f"{index}.png", photograph(name, 150, 20, 20))
    return tmp_path / "scenes"


def benchmark(folder, *options):
    return run("benchmark", "-o", folder, "--method", "fast", "--cases", 6, *options)


def test_the_cases_cover_every_condition_and_are_valid(scenes):
    own = photographs(scenes, "judge")
    cases = [draw("judge", 0, index, own if index > 50 else None) for index in range(200)]
    seen = {key: {case.conditions[key] for case in cases} for key in conditions.CONDITIONS}
    assert seen["scene"] == {*DRAWN, "mine"}
    assert (seen["blur"], seen["instrument"]) == ({*conditions.BLURS}, {*conditions.INSTRUMENTS})
    assert seen["size"] > {*conditions.SIZES}
    for labels, blurred, sharp, kernel, _ in cases:
        assert blurred.shape == sharp.shape == (len(sharp), labels["size"], labels["size"])
        assert 0 <= min(blurred.min(), sharp.min()) <= max(blurred.max(), sharp.max()) <= 1
        assert kernel.sum((-2, -1)).sub(1).abs().max() < 1e-4
        # Where the chain is linear, the stored kernel and the truth give the image, up to its noise.
        if labels["instrument"] in ("clean", "resampled") and labels["blur"] not in (
            "chromatic",
            "partial",
        ):
            inside = ..., *[slice(labels["size"] // 4, -labels["size"] // 4)] * 2
            assert metrics.rmse(kmtorch.blur(sharp, kernel)[inside], blurred[inside]) < 0.03


def test_a_case_follows_its_part_and_seed_alone():
    state = torch.get_rng_state()
    first, again, *others = (
        draw(*key, 3).blurred for key in (("fit", 0), ("fit", 0), ("fit", 1), ("judge", 0))
    )
    assert first.equal(again) and not any(first.equal(other) for other in others)
    assert torch.get_rng_state().equal(state)


def test_the_parts_share_no_scene_whatever_the_files_are_called(scenes):
    def parts():
        return [{p.digest for p in photographs(scenes, part)} for part in ("judge", "fit")]

    judge, fit = before = parts()
    assert (len(judge), len(fit), judge & fit) == (3, 2, set())
    (scenes / "mine" / "0.png").rename(scenes / "z.png")
    shutil.copy(scenes / "z.png", scenes / "copy.png")
    assert parts() == before


def test_a_run_is_scored_continued_and_compared(tmp_path, scenes, capsys):
    assert benchmark(tmp_path / "a", "--scenes", scenes) == 0
    rows = results(tmp_path / "a")
    assert {row["scene"] for row in rows} == {"mine"}
    row = next(row for row in rows if row["set"] == "usual" and row["blur"] != "none")
    folder = tmp_path / "a" / "sets" / row["draw"]
    blurred, sharp = (
        io.read(folder / n / f"{row['name']}.png").pixels for n in ("blurred", "sharp")
    )
    known = kmtorch.deconvolve(blurred, np.load(folder / "kernels" / f"{row['name']}.npy"))
    before, after = (
        metrics.psnr(*metrics.align(x.clamp(0, 1), sharp, border=8, shift=6))
        for x in (blurred, known)
    )
    assert float(row["true_kernel_gain"]) == pytest.approx(float(after - before), abs=0.02)

    capsys.readouterr()
    assert benchmark(tmp_path / "a", "--scenes", scenes, "--cases", 8) == 0
    assert "8 cases, 2 to run" in capsys.readouterr().err
    other = "--scenes", scenes, "--smoothing", 30, "--against", tmp_path / "a"
    assert benchmark(tmp_path / "b", *other) == 0
    gains = [{r["name"]: float(r["gain"]) for r in results(tmp_path / n)} for n in "ab"]
    mean = np.mean([gain - gains[0][name] for name, gain in gains[1].items()])
    assert f" {mean:.2f} [" in capsys.readouterr().out.partition("Against the other run")[2]
    assert "data:image/jpeg" in (tmp_path / "b" / "report.html").read_text()


def test_a_paired_interval_sees_a_small_change_among_large_scatter():
    rng, labels = np.random.default_rng(0), dict.fromkeys(conditions.CONDITIONS, "x")
    old = {str(n): {"gain": rng.normal(0, 5), "seconds": 2} for n in range(400)}

    def verdict(change):
        noise = rng.normal(0, 0.3, 400)
        rows = [
            labels | {"name": name, "status": "ok", "gain": row["gain"] + gap, "seconds": 1}
            for (name, row), gap in zip(old.items(), change + noise - noise.mean(), strict=True)
        ]
        return report.comparison(report.framed(rows), pandas.DataFrame(old).T).frame.to_numpy()[0]

    assert [verdict(change)[4] for change in (0.1, 0, -0.1)] == ["better", "", "worse"]
    low, high = map(float, verdict(0.1)[3].partition("[")[2].rstrip("]").split(","))
    assert high - low == pytest.approx(2 * 1.96 * 0.3 / 20, abs=0.015)


def test_wrong_usage_is_named_before_any_work(tmp_path, scenes, capsys):
    (tmp_path / "empty").mkdir()
    for name, row in (("sweep", {"name": 1}), ("other", {"name": 1, "draw": "judge-7-0"})):
        with (tmp_path / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([row, row.values()])
    for options, text in (
        (("--scenes", tmp_path / "empty"), "0 different images"),
        (("--scenes", tmp_path / "absent"), "must be a folder"),
        (("--scenes", tmp_path), "lies within --scenes"),
        (("--against", tmp_path / "sweep.csv"), "no results of kmtorch benchmark"),
        (("--against", tmp_path / "other.csv"), "same --seed"),
        (("--against", tmp_path / "empty"), "results.csv"),
        (("--cases", 0), "--cases must be at least 1"),
        (("--seed", -1), "--seed must be at least 0"),
    ):
        assert benchmark(tmp_path / "out", *options) == 2
        assert text in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
