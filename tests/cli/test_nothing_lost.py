"""Runs that meet a full disk, a user's files, or the results of other runs."""

import csv
import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

import kmtorch
from kmtorch import io, simulate
from kmtorch.cli import deblur as command
from kmtorch.io import atomic, manifest
from tests.helpers import FAST, names, put, rand, run

pytestmark = pytest.mark.brief

SPEC = {
    "methods": ["fast"],
    "simulate": {"a": {"kind": "shake", "strengths": [5], "frames": 1, "size": 48, "grey": True}},
}
SIMULATE = "--kind", "shake", "--strengths", 5, "--frames", 1


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def disk_full_at(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in names(Path(folder))}


@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "webp", "bmp", "avif", "jp2", "ppm", "tif", "fits", "npy"]
)
def test_a_full_disk_leaves_no_part_of_a_file(suffix):
    pixels = rand(3, 24, 24).float()
    io.write(f"whole.{suffix}", pixels)
    size = Path(f"whole.{suffix}").stat().st_size
    for limit in (size // 2, size - 1):
        with disk_full_at(limit), pytest.raises(io.FileError, match="too large"):
            io.write(f"out/a.{suffix}", pixels)
        assert list(Path("out").iterdir()) == []


@pytest.mark.parametrize("log", ["log.jsonl", "log.csv"])
def test_the_log_stays_readable_after_a_full_disk(log):
    Path("in").mkdir()
    Path("in/a.png").write_text("no image")
    arguments = "deblur", "in", "-o", "out", "--log", log
    assert run(*arguments) == 1
    before = Path(log).read_bytes()
    with disk_full_at(len(before) + 20), pytest.raises(OSError, match=log):
        command.Log(Path(log), False).add({"input": "x" * 50})
    assert Path(log).read_bytes() == before
    Path(log).write_bytes(before.rstrip())  # as an editor may save it
    assert run(*arguments) == 1
    lines = Path(log).read_text().splitlines()
    rows = csv.DictReader(lines) if log.endswith("csv") else map(json.loads, lines)
    assert [row["status"] for row in rows] == ["failed"] * 2


def test_a_result_is_done_only_for_the_input_that_made_it(capsys):
    put("day1/img.png", 1), put("day2/img.png", 2), put("out/img.png", 3)
    for day in ("day1", "day2"):
        assert run("deblur", day, "-o", "out", *FAST) == 0
    assert "so it gets out/img_3.png" in capsys.readouterr().err
    before = contents("out")
    assert len(set(before.values())) == 3
    shutil.move("day2", "moved")
    assert run("deblur", "moved", "day1", "-o", "out", *FAST) == 0
    assert "0 done" in capsys.readouterr().out and contents("out") == before

    assert run("deblur", "moved", "-o", "out", "--overwrite", "--smoothing", 3, *FAST) == 0
    assert [name for name, data in contents("out").items() if data != before[name]] == ["img_3.png"]
    put("day1/img.png", 0, overwrite=True)
    assert run("deblur", "day1", "-o", "out", *FAST) == 0
    assert contents("out")["img_2.png"] == before["img_2.png"] != contents("out")["img_4.png"]


def test_a_burst_with_one_more_frame_is_not_done():
    for count in (2, 2, 3):
        for number in range(count):
            put(f"in/{number}.png", 0, overwrite=True)
        assert run("deblur", "in", "-o", "out", "--frames", "--rounds", 1, *FAST) == 0
    assert names(Path("out")) == ["0.png", "0_2.png"]


@pytest.mark.parametrize(
    ("arguments", "made"),
    [
        (["d -o d --format tif"] * 2, ["a.tif"]),
        (["d -o d --format tif", "d/* -o d --format tif --overwrite"], ["a.tif"]),
        (["d -o d/one", "d -o d/two"], ["one/a.png", "two/a.png"]),
        (["d/a.png -o d/b.png", "d -o d/two"], ["b.png", "two/a.png"]),
        (["d -o d/one", "d/one -o d/again"], ["again/a.png", "one/a.png"]),  # that is meant
    ],
)
def test_results_are_not_taken_as_inputs(arguments, made):
    put("d/a.png")
    assert [run("deblur", *line.split(), *FAST) for line in arguments] == [0, 0]
    assert names(Path("d")) == sorted(["a.png", *made])


def test_a_users_file_under_a_side_files_name_is_kept(capsys):
    put("in/a.png"), put("out/a.png.kernel.png", 1)
    before = contents("out")["a.png.kernel.png"]
    assert run("deblur", "in", "-o", "out", "--save-kernel", *FAST) == 1
    assert "a.png.kernel.png: it exists" in capsys.readouterr().err
    assert contents("out")["a.png.kernel.png"] == before


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
@pytest.mark.parametrize("name", ["sharp/a.png", "blurred/a_shake5_000.png"])
def test_simulate_replaces_no_file_of_the_users(capsys, name, flags):
    put(f"data/{name}", 1), put("photos/a.png", 2)
    before = contents("data")
    assert run("simulate", "photos", "-o", "data", *SIMULATE, *flags) == 1
    assert name in capsys.readouterr().err and contents("data") == before


def test_simulate_replaces_its_own_files():
    arguments = "simulate", "-o", "data", "--size", 48, *SIMULATE
    assert run(*arguments) == 0
    Path("data/pairs.csv").unlink()  # as if it had been interrupted
    assert run(*arguments, "--seed", 1) == 0
    Path("data", manifest.NAME).unlink()  # as an earlier release left it
    before = contents("data")
    assert run(*arguments, "--overwrite") == 0
    assert contents("data").keys() == before.keys() and contents("data") != before


@pytest.mark.parametrize("name", ["results.csv", "report.html", "tables.md", "tables.tex"])
def test_a_sweep_refuses_a_folder_with_a_users_report(name):
    Path("paper").mkdir()
    Path("paper", name).write_text("mine")
    with pytest.raises(ValueError, match=f"{name}: it would be replaced"):
        kmtorch.sweep(SPEC, "paper")
    assert contents("paper") == {name: b"mine"}


def test_a_sweeps_figure_goes_beside_a_users():
    put("paper/figures/rounds.png")
    before = contents("paper/figures")
    for _ in range(2):
        kmtorch.sweep(SPEC | {"grid": {"rounds": [1, 2]}}, "paper")
    after = contents("paper/figures")
    assert before.items() <= after.items() and "rounds_2.png" in after
    assert "rounds_3.png" not in after


def test_a_manifest_of_version_1_opens_and_a_newer_one_is_refused():
    Path("a.png").write_bytes(b"abc")
    digest = "ba7816bf8f01cfea414140de5dae2223"
    line = json.dumps({"version": 1, "name": "a.png", "digest": digest, "sources": ["x"]})
    Path(manifest.NAME).write_text(f"{line}\n{line[:30]}")
    assert manifest.Manifest(Path()).made_from(("x",)) == [Path("a.png")]
    atomic.append(Path(manifest.NAME), b'{"version": 2}')
    with pytest.raises(ValueError, match="version"):
        manifest.Manifest(Path())


def test_a_dead_device_stops_the_run_and_fails_no_case(monkeypatch, capsys):
    def dead(*arguments, **options):
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    with pytest.raises(OSError, match="has stopped working"):
        kmtorch.sweep(SPEC | {"methods": [dead]}, "run")
    assert not list(Path("run").glob("cases/*"))
    monkeypatch.setattr(command, "run_blind", dead)
    put("in/a.png"), put("in/b.png", 1)
    assert run("deblur", "in", "-o", "out") == 1
    said = capsys.readouterr()
    assert "has stopped working" in said.err and "0 failed" in said.out


@pytest.mark.parametrize(
    "method",
    [
        lambda x: x * torch.nan,
        lambda x: x.index_fill(-1, torch.tensor([3]), torch.inf),
        lambda x: (x, simulate.shake_kernels(1, 5) * torch.nan),
    ],
)
def test_a_result_that_is_not_finite_is_a_failed_case(method):
    with pytest.warns(UserWarning, match="1 cases failed"):
        (row,) = kmtorch.sweep(SPEC | {"methods": [method]}, "run", device="cpu")
    assert row["status"] == "failed" and "NaN or infinite" in row["error"]


def test_without_an_output_a_result_gets_a_new_name_beside_its_input(tmp_path, capsys):
    source, mine = put(tmp_path / "photo.png"), put(tmp_path / "photo_deblurred.png", 1)
    before = source.read_bytes(), mine.read_bytes()
    for number in (2, 3):
        assert run("deblur", source, *FAST) == 0
        assert str(tmp_path / f"photo_deblurred_{number}.png") in capsys.readouterr().err
    assert (source.read_bytes(), mine.read_bytes()) == before
    put(tmp_path / "folder" / "a.png")
    for _ in range(2):  # the second run finds it done
        assert run("deblur", tmp_path / "folder", *FAST) == 0
        assert names(tmp_path / "folder") == ["a.png", "a_deblurred.png"]
