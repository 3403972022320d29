"""Sweeps from Python: their axes, their own parts and metrics, and what the report says."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import kmtorch
from kmtorch import io, metrics
from kmtorch.study import identity, plan, statistics
from kmtorch.study.sets import read_pairs
from tests.helpers import FAST, ROOT, results, run, shaken

pytestmark = pytest.mark.brief

SHAKE = {"kind": "shake", "strengths": 5, "frames": 2, "size": 64, "grey": True}
BASE = {"methods": ["fast"], "simulate": {"a": SHAKE}, "settings": {"kernel_size": 9}}


def tables(folder):
    return (folder / "tables.md").read_text(encoding="utf-8")


def smoother(share):
    return lambda x: x.lerp(torch.nn.functional.avg_pool2d(x, 3, 1, 1), share)


def test_own_parts_and_metrics_give_a_table_and_files(tmp_path, computed):
    def spec(share):
        return BASE | {"grid": {"last_pass": ["tv", smoother(share)]}, "save_images": True}

    worst = {"worst": lambda restored, sharp: (restored - sharp).abs().max()}
    frame = pd.DataFrame(kmtorch.sweep(spec(0.5), tmp_path, metrics=worst))
    assert list(frame.last_pass) == ["tv"] * 2 + ["<lambda>"] * 2
    assert list(frame.columns) == list(results(tmp_path)[0])
    row, pair = frame.iloc[2], read_pairs(next((tmp_path / "sets").iterdir()))[0]
    image, sharp = (io.read(path).pixels[0] for path in (tmp_path / row.image_file, pair.sharp))
    assert row.worst == pytest.approx(float((image - sharp).abs().max()), abs=1e-4)
    assert row.psnr == pytest.approx(float(metrics.psnr(image, sharp, aligned=True)), abs=0.01)
    similarity = metrics.kernel_similarity(
        *map(io.read_kernel, (tmp_path / row.kernel_file, pair.kernel))
    )
    assert row.kernel_similarity == pytest.approx(float(similarity), abs=1e-4)
    assert "worst" in tables(tmp_path)

    kmtorch.sweep(spec(0.5), tmp_path, metrics=worst)
    assert len(computed) == 4 + 2  # the first run has a twin
    kmtorch.sweep(spec(0.9), tmp_path, metrics=worst)
    assert len(computed) == 8
    assert kmtorch.sweep(spec(0.9), tmp_path, metrics={"worst": lambda a, b: 7})[0]["worst"] == 7
    assert len(computed) == 8


def test_a_fingerprint_follows_code_numbers_and_weights():
    def prior(value):
        class Mine(kmtorch.Prior):
            weight = value

            def __call__(self, problem):
                return super().__call__(problem)

        return Mine()

    def module(seed):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            return torch.nn.Sequential(torch.nn.Conv2d(1, 1, 3), torch.nn.ReLU())

    for make in (prior, module, smoother):
        assert (
            identity.fingerprint(make(1))
            == identity.fingerprint(make(1))
            != identity.fingerprint(make(2))
        )
    assert identity.fingerprint(lambda x: x + 1) != identity.fingerprint(lambda x: x - 1)


def test_the_data_has_axes_and_limit_keeps_every_strength(tmp_path):
    data = {"a": SHAKE | {"strengths": [3, 6], "frames": 3}}
    spec = BASE | {
        "simulate": data,
        "limit": 1,
        "grid": {"read_noise": [0.002, 0.05], "burst": [1, 3]},
    }
    frame = pd.DataFrame(kmtorch.sweep(spec, tmp_path)).set_index(
        ["strength", "read_noise", "burst"]
    )
    assert (len(frame), frame.index.is_unique, frame.name.nunique()) == (8, True, 2)
    assert frame.input_psnr[3, 0.002, 1] > max(
        frame.input_psnr[6, 0.002, 1], frame.input_psnr[3, 0.05, 1]
    )
    assert np.load(tmp_path / frame.kernel_file[6, 0.05, 3]).shape == (3, 9, 9)
    assert {p.stem for p in (tmp_path / "figures").iterdir()} == {"strength", "read_noise", "burst"}
    gap = frame.psnr[6, 0.05, 3] - frame.psnr[6, 0.05, 1]
    assert f"| a | fast | 6 | 0.05 | 3 | 1 | {gap:.2f} |" in tables(tmp_path)


def test_grids_per_method_seeds_statuses_and_idle_settings(tmp_path):
    grid = {"paper": {"starts": [1, 2]}, "fast": {"rounds": [1, 2]}}
    spec = BASE | {"methods": ["paper", "fast"], "grid": grid, "seeds": range(3), "limit": 1}
    with pytest.warns(kmtorch.IgnoredSettingWarning, match="starts is ignored"):
        frame = pd.DataFrame(kmtorch.sweep(spec, tmp_path))
    assert (len(frame), set(frame.ignored)) == (12, {"starts", ""})
    own, text = frame[frame.rounds == 2], tables(tmp_path)
    spread = f"{own.psnr.mean():.2f} | {own.psnr.min():.2f} to {own.psnr.max():.2f}"
    assert f"| a | fast |  | 2 | 1 | {spread} |" in text
    assert all(
        part in text
        for part in ("2 (ignored)", "| paper starts=1 | fast rounds=2 |", "border of 15")
    )
    assert (
        statistics.statuses(pd.DataFrame({"status": ["sharp", "failed", "sharp"]}))
        == "0 ok, 2 sharp, 1 failed"
    )


def test_times_keep_their_device_and_version(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "sweep_v1", tmp_path / "sweep")
    spec = {
        "sets": [folder / "set"],
        "methods": ["paper"],
        "grid": {"kernel_size": [5]},
        "seeds": [0, 1],
    }
    with pytest.warns(UserWarning, match="from kmtorch 0.1.0 on cpu"):
        rows = kmtorch.sweep(spec, folder, device="cpu")
    assert [row["kmtorch"] for row in rows] == ["0.1.0", kmtorch.__version__]
    times = statistics.times(statistics.framed(rows, []), [])
    assert [(cells[4], cells[-1]) for cells in times.frame.to_numpy()] == [
        (r["kmtorch"], f"{r['seconds']:.2f}") for r in rows
    ]


@pytest.mark.brief(False)
def test_a_retuned_default_does_not_mislabel_the_first_releases_cases(tmp_path, computed):
    spec = BASE | {"methods": ["mixture"], "limit": 1}
    with warnings.catch_warnings(action="ignore"):
        (default,) = kmtorch.sweep(spec, tmp_path)
        # As 0.1.0 wrote it for rounds = 6, which was its default.
        (path,) = (tmp_path / "cases").iterdir()
        record = json.loads(path.read_text())
        record["settings"] |= plan.FIRST_DEFAULTS["mixture"]
        path.write_text(json.dumps(record | {"psnr": 99}))
        rows = kmtorch.sweep(spec | {"grid": {"rounds": [5, 6]}}, tmp_path)
    assert [row["psnr"] for row in rows] == [default["psnr"], 99]
    assert len(computed) == 2 + 1


@pytest.mark.parametrize(
    ("name", "now", "first"),
    [("components", 8, 12), ("latent_steps", 5, 6), ("last_steps", 2, 3), ("smoothing", 0.2, 0.3)],
)
@pytest.mark.brief(False)
def test_the_first_releases_fast_cases_keep_their_own_values(tmp_path, name, now, first):
    spec = BASE | {"methods": ["fast"], "limit": 1, "settings": {"kernel_size": 9}}
    (default,) = kmtorch.sweep(spec, tmp_path)
    (path,) = (tmp_path / "cases").iterdir()
    record = json.loads(path.read_text())
    record["settings"][name] = first
    path.write_text(json.dumps(record | {"psnr": 99}))
    rows = kmtorch.sweep(spec | {"grid": {name: [now, first]}}, tmp_path)
    assert [row["psnr"] for row in rows] == [default["psnr"], 99]


def test_evaluate_follows_a_sets_scoring(tmp_path, capsys):
    sharp = shaken()[1]
    io.write(tmp_path / "sharp.tif", sharp)
    io.write(tmp_path / "moved.tif", 0.9 * sharp.roll((14, -17), (1, 2)) + 0.05)
    (tmp_path / "pairs.csv").write_text("blurred,sharp\nmoved.tif,sharp.tif")
    (tmp_path / "scoring.json").write_text('{"border": 25, "shift": 20, "gain": true}')
    assert run("evaluate", tmp_path, "-o", tmp_path / "results.csv", *FAST) == 0
    assert float(results(tmp_path)[0]["input_psnr"]) > 100
    assert "border of 25" in capsys.readouterr().out
    (tmp_path / "scoring.json").write_text('{"boarder": 25}')
    assert run("evaluate", tmp_path) == 1
    assert "did you mean 'border'" in capsys.readouterr().err


@pytest.mark.parametrize(("given", "recorded"), [({}, [5, None]), ({"rounds": 5}, [5, 5])])
@pytest.mark.brief(False)
def test_a_burst_is_not_recorded_with_rounds_that_it_did_not_get(given, recorded, tmp_path):
    spec = BASE | {"methods": ["mixture"], "limit": 1, "grid": {"burst": [1, 2]}}
    spec |= {"simulate": {"a": SHAKE | {"frames": 2}}, "settings": {"kernel_size": 9} | given}
    rows = kmtorch.sweep(spec, tmp_path)
    assert [row["settings"]["rounds"] for row in rows] == recorded
    assert (rows[0]["iterations"] % 5, rows[1]["iterations"] % (recorded[1] or 7)) == (0, 0)
