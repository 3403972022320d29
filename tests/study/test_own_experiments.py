"""A researcher's own methods, sets and devices."""

import os

import numpy as np
import pytest
import scipy.io
import torch

import kmtorch
from experiments import public_sets
from kmtorch import io
from kmtorch.data import Pairs
from kmtorch.study.sets import read_pairs, read_scoring
from tests.helpers import photograph, rand, run, shaken, v2

pytestmark = pytest.mark.brief

SIMULATED = {"shake": {"kind": "shake", "strengths": [5], "frames": 2, "size": 64, "grey": True}}


def files(folder, *names):
    for seed, name in enumerate(names):
        io.write(folder / name, rand(1, 12, 16, seed=seed))
    return folder


@pytest.mark.parametrize(
    "pairs",
    [
        [("blur/a.png", "sharp/a.png"), ("blur/b.png", "sharp/b.tif")],
        [("Input/x/1.png", "Target/x/1.png"), ("Input/y/1.png", "Target/y/1.png")],
        [("test/x/blur/1.png", "test/x/gt/1.png"), ("test/y/blur/1.png", "test/y/gt/1.png")],
        [("blurred/1_blur.png", "gt/1_gt.png"), ("blurred/10_blur.png", "gt/10_gt.png")],
        [("blur/s_1_kernel_2.png", "gt/s_1.png"), ("blur/s_12_kernel_2.png", "gt/s_12.png")],
    ],
)
def test_public_layouts_and_lists_are_paired(tmp_path, pairs):
    files(tmp_path, *sum(pairs, ()))
    (tmp_path / "list.txt").write_text("\n".join(f"{sharp} {blurred}" for blurred, sharp in pairs))
    for source in (tmp_path, tmp_path / "list.txt"):
        found = read_pairs(source)
        assert {pair[1:3] for pair in found} == {(tmp_path / a, tmp_path / b) for a, b in pairs}
        assert len({pair.name for pair in found}) == 2


@pytest.mark.parametrize(
    ("names", "text"),
    [
        (["blur/a.png", "input/a.png", "sharp/a.png"], "could hold the blurred"),
        (["blur/a.png", "sharp/a.png", "sharp/a.tif"], "could be the sharp"),
        (["blur/a.png", "blur/a.tif", "sharp/a.png"], "are named"),
        (["blur/a.png", "sharp/b.png"], "no image that is named like"),
        (["one/a.png", "two/a.png"], "no pairs.csv"),
    ],
)
def test_an_ambiguous_layout_says_why(tmp_path, names, text):
    with pytest.raises(io.FileError, match=text):
        Pairs(files(tmp_path, *names))


def test_a_dataset_crops_both_images_alike(tmp_path):
    for name in ("blur/a", "blur/b", "sharp/a", "sharp/b"):
        io.write(tmp_path / f"{name}.png", rand(3, 20, 20))
    blurred, sharp = next(iter(torch.utils.data.DataLoader(Pairs(tmp_path, v2.RandomCrop(8)), 2)))
    assert blurred.shape == (2, 3, 8, 8)
    assert torch.equal(blurred, sharp)
    assert torch.equal(Pairs(tmp_path)[1][1], io.read(tmp_path / "sharp/b.png").pixels[0])


def test_own_methods_run_beside_the_built_in_ones(tmp_path):
    def dimmed(blurred, factor):
        calls.append(factor)
        return blurred * factor

    calls, module = [], torch.nn.Dropout(0.9)
    methods = ["fast", dimmed, module, "true_kernel", lambda blurred: blurred[..., 1:]]
    spec = {"methods": methods, "simulate": SIMULATED, "settings": {"kernel_size": 9}}
    with pytest.warns(UserWarning, match="must return an image"):
        rows = kmtorch.sweep(spec | {"grid": {"dimmed": {"factor": [1, 0.5]}}}, tmp_path)
    gains = {(row["method"], row["factor"]): row["gain"] for row in rows}
    assert gains["dimmed", 1] == gains["Dropout", None] == 0 > gains["dimmed", 0.5]
    assert gains["true_kernel", None] > max(2, gains["fast", None])
    assert (sorted(calls), module.training) == ([0.5, 0.5, 1, 1], True)
    assert "| dimmed, factor 0.5 |" in (tmp_path / "tables.md").read_text()
    assert (tmp_path / "report.html").read_text().partition("Side by side")[2].count("<h3>") == 2


def test_a_toml_names_a_function_and_photographs_and_runs_on_two_devices(tmp_path):
    (tmp_path / "my_method.py").write_text(
        "import os\n\ndef same(blurred):\n"
        "    open(f'{__file__}.ran.{os.getpid()}', 'w').close()\n    return blurred\n"
    )
    io.write(tmp_path / "photos" / "man.png", photograph(side=64))
    spec = 'methods = ["my_method:same"]\n[simulate.own]\nimages = "photos"\n'
    spec += 'kind = "shake"\nframes = 2\n'
    (tmp_path / "a.toml").write_text(spec)
    assert run("sweep", tmp_path / "a.toml", "-o", tmp_path / "run", "--device", "cpu,cpu") == 0
    assert "man_shake15_001,same" in (tmp_path / "run" / "results.csv").read_text()
    (marker,) = tmp_path.glob("*.ran.*")
    assert marker.suffix != f".{os.getpid()}"
    (tmp_path / "a.toml").write_text(spec.replace(":same", ":other"))
    assert run("sweep", tmp_path / "a.toml", "-o", tmp_path / "run") == 2


def test_the_public_downloads_become_sets(tmp_path):
    blurred, sharp, kernel = (part.squeeze()[:48, :48].numpy() for part in shaken())
    for scene, shake in np.ndindex(4, 8):
        stored = {"x": sharp, "y": blurred, "f": kernel[::-1, ::-1]}
        scipy.io.savemat(tmp_path / f"im0{scene + 5}_flit0{shake + 1}.mat", stored)
    scenes = [
        f"{k}_0{n}" for k in ("manmade", "natural", "people", "saturated", "text") for n in "12"
    ]
    files(
        tmp_path,
        *(f"ground_truth/{s}.png" for s in scenes),
        "GroundTruth1_1_1.png",
        "GroundTruth2_1_1.png",
    )
    files(tmp_path, *(f"uniform/{s}_kernel_0{n}.png" for s in scenes for n in "1234"))
    files(tmp_path, *(f"Blurry{s}_{n}.png" for s in "12" for n in range(1, 13)))
    for name, count, border in (("levin", 32, 15), ("lai", 40, 40), ("kohler", 24, 70)):
        public_sets.convert(name, tmp_path, output := tmp_path.parent / f"public_{name}")
        assert (len(Pairs(output)), read_scoring(output).border) == (count, border)
    assert np.allclose(np.load(read_pairs(tmp_path.parent / "public_levin")[0].kernel), kernel)
