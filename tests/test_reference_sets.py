"""The headline quality figures, by the reference sets' own scorer."""

import re
import subprocess
import sys

import pytest
import torch

import kmtorch
from kmtorch.study.sets import read_pairs
from tests.helpers import DATA, needs_data, results, run

pytestmark = needs_data
thorough = pytest.mark.thorough


def score(name, folder, *options):
    assert run("deblur", DATA / name / "blurred", "-o", folder, *options) == 0
    command = [sys.executable, DATA.parent / "score", DATA / name, folder]
    line = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return tuple(
        float(re.search(rf"{label} (\S+) dB", line)[1]) for label in ("PSNR", "least gain")
    )


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("dr10", 29.4),
        *(pytest.param(*s, marks=thorough) for s in (("dr20", 25.6), ("levin", 33.4))),
    ],
)
def test_the_default(name, target, tmp_path):
    mean, least_gain = score(name, tmp_path)
    assert mean >= target
    assert least_gain >= 2


@pytest.mark.parametrize(
    ("method", "name", "target"),
    [("paper", "dr10", 23.65), ("paper", "dr20", 20.2), ("fast", "dr10", 27), ("fast", "dr20", 23)],
)
def test_the_quick_methods(method, name, target, tmp_path):
    assert score(name, tmp_path, "--method", method)[0] >= target


def test_evaluate_agrees_with_the_sets_own_scorer(tmp_path):
    mean, _ = score("dr10", tmp_path / "out", "--method", "paper")
    options = "--method", "paper", "--no-error-ratio", "-o", tmp_path / "results.csv"
    assert run("evaluate", DATA / "dr10", *options) == 0
    own = sum(float(row["psnr"]) for row in results(tmp_path)) / 10
    assert own == pytest.approx(mean, abs=0.02)


@pytest.mark.parametrize(("name", "target"), [("dr10", 32.6), ("dr20", 27.2)])
@thorough
def test_five_frames(name, target):
    pairs, scores = read_pairs(DATA / name), []
    for burst in (pairs[:5], pairs[5:]):
        frames = torch.cat([kmtorch.io.read(pair.blurred).pixels for pair in burst])
        image = kmtorch.deblur_frames(frames).image.clamp(0, 1)
        scores.append(
            kmtorch.metrics.psnr(image, kmtorch.io.read(burst[0].sharp).pixels[0], aligned=True)
        )
    assert sum(scores) / 2 >= target


@thorough
def test_mixed_scenes(tmp_path):
    assert score("mixed", tmp_path)[0] >= 27.2


@pytest.mark.parametrize(
    ("name", "target"), [pytest.param("resampled", 30.0, marks=thorough), ("small", 28.0)]
)
def test_real_instruments(name, target, tmp_path):
    assert score(name, tmp_path)[0] >= target


@thorough
def test_warped_bursts():
    scores = []
    for pair in read_pairs(DATA / "bursts"):
        paths = sorted((DATA / "bursts" / "frames" / pair.name).iterdir())
        image = kmtorch.deblur_frames(torch.cat([kmtorch.io.read(p).pixels for p in paths])).image
        sharp = kmtorch.io.read(pair.sharp).pixels[0]
        scores.append(kmtorch.metrics.psnr(image.clamp(0, 1), sharp, aligned=True))
    assert sum(scores) / len(scores) >= 28.0
