import csv
import errno
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import kmtorch
from kmtorch import io
from tests.helpers import FAST, agreement, fits, gain, names, put, run, shaken, wait_for


def test_the_demo_deblurs(tmp_path, capsys):
    assert run("demo", "-o", tmp_path) == 0
    scores = [float(part.split()[0]) for part in capsys.readouterr().out.split("PSNR")[1:]]
    gains = np.diff(np.reshape(scores, (3, 2)))
    # They are about 7.5, 9 and 3 dB. One rounding in four gives the shake a kernel that gains 2.4.
    assert gains.min() > 1 and gains.mean() > 3.5
    for name in ("demo", "shake", "burst"):
        picture = io.read(tmp_path / f"{name}.png").pixels
        assert picture.shape[-1] > 2 * 365 and picture.std() > 0.1


def test_names_folders_and_clashes(tmp_path):
    wanted = ["A [1].PNG", "deep/er/星 x.tif", "x.png", "x_2.png"]
    for name in [*wanted, ".hidden.png", ".git/y.png"]:
        put(tmp_path / "in" / name)
    (tmp_path / "in" / "notes.txt").write_text("no image")
    other, out = put(tmp_path / "other" / "x.png", 1), tmp_path / "in" / "out"
    for _ in range(2):
        assert run("deblur", tmp_path / "in", other, "-o", out, "--overwrite", *FAST) == 0
        assert names(out) == [*wanted, "x_3.png"]
    assert agreement(io.read(out / "x.png").pixels, io.read(out / "x_3.png").pixels) < 25


def test_each_form_gives_the_plain_files_restoration(tmp_path):
    stored = (shaken()[0][0].clamp(0, 1) * 4095).round().numpy()
    (folder := tmp_path / "in").mkdir()
    tifffile.imwrite(folder / "12bit.tif", stored.astype(">u2"))
    tifffile.imwrite(folder / "stack.tif", np.stack([stored] * 2) * 1e9, photometric="minisblack")
    fits.writeto(folder / "faint.fits", (stored - 900) * 1e-17)
    assert run("deblur", folder, "-o", tmp_path / "out", "--kernel-size", 15) == 0
    plain = kmtorch.deblur(torch.tensor(stored), kernel_size=15).image
    found = (
        tifffile.imread(tmp_path / "out" / "12bit.tif"),
        tifffile.imread(tmp_path / "out" / "stack.tif")[1] / 1e9,
        fits.getdata(tmp_path / "out" / "faint.fits") / 1e-17 + 900,
    )
    for image in found:
        assert (
            agreement(
                torch.tensor(image.astype("f4")).clamp_min(0) / 4095, plain.clamp_min(0) / 4095
            )
            > 38
        )


def test_faults_get_a_line_each_and_the_rest_is_done(tmp_path, capsys):
    good = put(tmp_path / "in" / "good.png")
    (tmp_path / "in" / "cut.png").write_bytes(good.read_bytes()[:500])
    (tmp_path / "in" / "empty.tif").touch()
    (tmp_path / "in" / "liar.jpg").write_bytes(good.read_bytes())
    io.write(tmp_path / "in" / "tiny.png", torch.rand(8, 8))
    assert run("deblur", tmp_path / "in", tmp_path / "gone.png", "-o", tmp_path / "out", *FAST) == 1
    lines = capsys.readouterr().err.splitlines()
    causes = {
        "cut": "truncated",
        "empty": "empty",
        "liar": "PNG",
        "tiny": "smaller",
        "gone": "No such",
    }
    assert len(lines) == 5
    assert all(
        any(name in line and cause in line for line in lines) for name, cause in causes.items()
    )
    assert names(tmp_path / "out") == ["good.png"]


def test_a_full_disk_and_an_unwritable_folder(tmp_path, capsys, monkeypatch):
    source = put(tmp_path / "a.png")
    (tmp_path / "file").touch()
    assert run("deblur", source, "-o", tmp_path / "file" / "out", *FAST) == 1

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert run("deblur", source, "-o", tmp_path / "out", *FAST) == 1
    assert "a.png: cannot write it: No space" in capsys.readouterr().err.splitlines()[1]
    assert names(tmp_path / "out") == []


def test_nothing_is_overwritten_unasked(tmp_path):
    source, result = put(tmp_path / "in" / "a.png"), put(tmp_path / "out" / "a.png", 1)
    (tmp_path / "link.png").symlink_to(source)
    before = source.read_bytes(), result.read_bytes()
    assert run("deblur", source.parent, "-o", source.parent, "--overwrite", *FAST) == 1
    assert run("deblur", source, "-o", tmp_path / "link.png", "--overwrite", *FAST) == 1
    assert run("deblur", source, "-o", result, *FAST) == 1
    assert run("deblur", source.parent, "-o", result.parent, *FAST) == 0
    assert (source.read_bytes(), result.read_bytes()) == before
    assert run("deblur", source, "-o", result, "--overwrite", *FAST) == 0
    assert result.read_bytes() != before[1]


def test_saved_kernels_serve_as_known_ones(tmp_path):
    source, (blurred, sharp, _) = put(tmp_path / "a.png"), shaken()
    assert (
        run(
            "deblur",
            source,
            "-o",
            tmp_path / "out",
            "--kernel-size",
            15,
            "--save-kernel",
            "--compare",
        )
        == 0
    )
    assert len(names(tmp_path / "out")) == 5
    for kind in ("npy", "json"):
        kernel, target = tmp_path / "out" / f"a.png.kernel.{kind}", tmp_path / f"{kind}.tif"
        assert run("deblur", source, "-o", target, "--kernel", kernel, "--depth", "float32") == 0
        assert gain(io.read(target).pixels[0], blurred, sharp) > 4


def test_frames_from_files_and_from_pages_agree(tmp_path):
    sharp = shaken()[1]
    frames = kmtorch.blur(sharp.expand(3, -1, -1, -1), kmtorch.simulate.shake_kernels(3, 7))
    io.write(tmp_path / "cube.fits", frames)
    for index, frame in enumerate(frames):
        io.write(tmp_path / "burst" / f"{index}.tif", frame)
    assert run("deblur", tmp_path / "burst", "-o", tmp_path / "a.tif", "--frames", *FAST) == 0
    assert run("deblur", tmp_path / "cube.fits", "-o", tmp_path / "out", "--frames", *FAST) == 0
    joint = io.read(tmp_path / "a.tif").pixels
    torch.testing.assert_close(joint, io.read(tmp_path / "out" / "cube.fits").pixels)
    assert gain(joint[0], frames[0], sharp) > 2


def test_a_doubtful_result_is_remarked_on(tmp_path, capsys):
    io.write(tmp_path / "flat.png", torch.zeros(40, 40))
    assert run("deblur", tmp_path / "flat.png", "-o", tmp_path / "out") == 0
    assert "flat.png: too little structure" in capsys.readouterr().err


def test_a_folder_streams(tmp_path, monkeypatch):
    for index in range(40):
        io.write(tmp_path / "in" / f"{index}.png", torch.rand(16, 16))
    read, ahead = io.read, []

    def watched(path, **options):
        ahead.append(len(ahead) - len(list(tmp_path.glob("out/[0-9]*"))))
        return read(path, **options)

    monkeypatch.setattr(io, "read", watched)
    options = "--method", "paper", "--kernel-size", 5, "--batch-size", 3
    assert run("deblur", tmp_path / "in", "-o", tmp_path / "out", *options) == 0
    assert len(ahead) == 40
    assert max(ahead) <= 6 * 3  # two batches each being read, restored and written


def test_ctrl_c_exits_cleanly_and_the_run_continues(tmp_path):
    for index in range(30):
        put(tmp_path / "in" / f"{index}.png")
    arguments = ["deblur", tmp_path / "in", "-o", tmp_path / "out", "--batch-size", "1", *FAST]
    process = subprocess.Popen(
        [sys.executable, "-m", "kmtorch", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(lambda: list(tmp_path.glob("out/[0-9]*")))
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/[0-9]*")}
    assert len(done) < 30
    assert run(*arguments) == 0
    assert names(tmp_path / "out") == names(tmp_path / "in")
    assert done == {path: path.stat().st_mtime_ns for path in done}


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("--help", 0, "deblur"),
        ("deblur --help-all", 0, "--covariance-weight"),
        ("deblur a.png --ouput b", 2, "did you mean --output?"),
        ("deblur a.png -o b --kernel_size 9", 2, "did you mean --kernel-size?"),
        ("debulr a.png", 2, "did you mean 'deblur'?"),
        ("deblur a.png -o b --components 1000000", 2, "over the limit of 512"),
        ("deblur a.png -o b --kernel-size 30001", 2, "--kernel-size is 30,001, over the limit"),
        ("completion zsh", 0, "--save-kernel"),
        ("deblur a.png --overwrite", 2, "needs -o"),
        ("deblur a.png -o b --method pan", 2, "pan2016"),
        ("deblur a.png -o b --kernel-size 8", 2, "odd"),
        ("deblur a.png -o b --device gpu", 2, "cuda"),
        ("deblur a.png -o b --kernel k.npy --frames", 2, "--frames"),
    ],
)
def test_help_and_usage_errors_need_no_torch(arguments, status, text):
    command = [sys.executable, "-X", "importtime", "-m", "kmtorch", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == status
    assert text in done.stdout + done.stderr
    assert not {"torch", "numpy"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


def test_constants_are_flags_and_idle_settings_are_named_once(tmp_path, capsys):
    for name in "ab":
        put(tmp_path / "in" / f"{name}.png")
    options = {"flat": ["--latent-steps", 2], "dotted": ["--latent.steps=2"], "plain": []}
    for name, flags in options.items():
        assert run("deblur", tmp_path / "in", "-o", tmp_path / name, *FAST, *flags) == 0
    flat, dotted, plain = ((tmp_path / name / "a.png").read_bytes() for name in options)
    assert flat == dotted != plain

    idle = ["--method", "paper", "--starts", 2, "--latent.memory", 1, "--batch-size", 1]
    assert run("deblur", tmp_path / "in", "-o", tmp_path / "idle", *idle) == 0
    errors = capsys.readouterr().err
    assert errors.count("starts is ignored") == errors.count("latent.memory is ignored") == 1
    for wrong in (["--latent.steps", "0"], ["--latent.steps"], ["--latnet.steps", "1"]):
        assert run("deblur", tmp_path / "in", "-o", tmp_path / "wrong", *wrong) == 2
    assert not (tmp_path / "wrong").exists()

    assert run("constants", "--kernel.halo", "off", "--latent.memory", 0.25) == 0
    assert {"kernel.halo off", "latent.memory 0.25"} < set(capsys.readouterr().out.splitlines())


@pytest.mark.parametrize("name", ["run.csv", "run.jsonl"])
def test_the_summary_and_the_log_account_for_every_image(tmp_path, capsys, name):
    folder, log = tmp_path / "in", tmp_path / name
    put(folder / "good.jfif")
    io.write(folder / "flat.png", torch.zeros(40, 40))
    io.write(folder / "wide.tif", kmtorch.blur(shaken()[1], torch.eye(21) / 21))
    for other in ("bad.png", "phone.HEIC", "camera.nef", "notes.txt", "psf.npy"):
        (folder / other).write_bytes(b"hello")
    arguments = "deblur", folder, "-o", tmp_path / "out", "--log", log, *FAST
    assert run(*arguments) == 1
    out, errors = capsys.readouterr()
    assert out == "1 done, 1 unchanged, 1 uncertain, 3 skipped, 1 failed\n"
    assert all(
        text in errors for text in ("it is HEIC", "camera raw", "1 .txt", "psf.npy: skipped")
    )

    assert run(*arguments, "--quiet") == 1
    out, errors = capsys.readouterr()
    assert (out, errors.count("\n"), "bad.png" in errors) == ("", 1, True)
    with log.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file) if name == "run.csv" else map(json.loads, file))
    assert len(rows) == 14
    first = {os.path.basename(row["input"]): row for row in rows[:7]}
    assert (first["bad.png"]["status"], first["flat.png"]["status"]) == ("failed", "low_structure")
    assert "not an image" in first["bad.png"]["message"]
    good, kernel = first["good.jfif"], shaken()[2].numpy()
    spread = np.cov(np.mgrid[:15, :15].reshape(2, -1), aweights=kernel.ravel(), ddof=0).trace() / 2
    assert float(good["blur_width"]) == pytest.approx(2.355 * spread**0.5, rel=0.3)
    assert 0.5 < float(good["confidence"]) <= 1
    assert 0.002 < float(good["noise"]) < 0.02 < 10 * float(good["seconds"])


def test_a_log_replaces_no_other_file(tmp_path):
    source = put(tmp_path / "a.png")
    before = source.read_bytes()
    assert run("deblur", source, "-o", tmp_path / "out", "--log", source, "--overwrite") == 2
    assert source.read_bytes() == before


def test_wildcards_are_expanded(tmp_path, capsys):
    for name in ("a1.png", "a2.png", "b.png"):
        put(tmp_path / name)
    assert (
        run("deblur", tmp_path / "a?.png", tmp_path / "*.jpg", "-o", tmp_path / "out", *FAST) == 1
    )
    assert names(tmp_path / "out") == ["a1.png", "a2.png"]
    assert "*.jpg: no file matches it" in capsys.readouterr().err


def test_messages_speak_of_flags_and_not_of_tensors(tmp_path, capsys):
    io.write(tmp_path / "kernel_size.png", torch.rand(20, 20))
    assert run("deblur", tmp_path / "kernel_size.png", "-o", tmp_path / "out") == 1
    assert capsys.readouterr().err.endswith(
        "kernel_size.png: the image (20×20 pixels) is smaller than the kernel (31×31); "
        "use a smaller --kernel-size\n"
    )


def test_the_short_help_fits_two_screens(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        run("deblur", "--help")
    text = capsys.readouterr().out
    assert len(text.splitlines()) < 60
    assert all(word in text for word in ("examples:", "--mask", "default: 31", "bai2018"))
    assert "--covariance-weight" not in text


def test_a_large_comparison_has_a_crop_at_full_size(tmp_path):
    large = torch.zeros(1, 200, 1600)
    large[:, 40:168, 1300:1428] = shaken()[0].clamp(0, 1)
    io.write(tmp_path / "a.png", large)
    np.save(tmp_path / "k.npy", shaken()[2])
    options = "--kernel", tmp_path / "k.npy", "--compare", "--last-steps", 2
    assert run("deblur", tmp_path / "a.png", "-o", tmp_path / "b.png", *options) == 0
    shown = np.array(Image.open(tmp_path / "b.png.compare.png"))[..., 0]
    source = np.array(Image.open(tmp_path / "a.png"))
    assert shown.shape == (2 * (96 + 28), 2 * 768 + 4)
    assert source[100, 1300:1428].tobytes() in shown[124:].tobytes()
    assert shown[:28].min() < 64 < shown[:28].mean()  # lettering
