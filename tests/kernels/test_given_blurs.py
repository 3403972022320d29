"""Kernels and mixtures as users bring them, and sizes that are refused."""

import json
import warnings

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch import io, metrics, simulate
from tests.helpers import DATA, ROOT, fits, gain, needs_data, noise, run, shaken

FORMS = {
    "corner": lambda k: np.fft.ifftshift(np.pad(k, 4)),
    "corner, as large as the image": lambda k: np.roll(np.pad(k, (0, 113)), (-7, -7), (0, 1)),
    "off its centre": lambda k: np.pad(k, ((0, 40), (3, 20))),
    "background": lambda k: 5000 * np.pad(k, 8) + 100 + noise(31, 31, dtype="f8"),
    "background, below zero": lambda k: np.pad(k, 8) - 0.002,
    "dark on a bright": lambda k: 1 - np.pad(k, 2) / k.max(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_kernel_in_another_form_is_put_right(tmp_path, form):
    blurred, sharp, kernel = shaken()
    np.save(tmp_path / "k.npy", given := FORMS[form](kernel.numpy()))
    with pytest.warns(io.FileWarning, match=form.partition(",")[0]):
        found = io.read_kernel(tmp_path / "k.npy")
    assert metrics.kernel_similarity(found, kernel) > 0.99
    restored = kmtorch.deconvolve(blurred, found)
    assert metrics.psnr(restored, sharp) > metrics.psnr(blurred, sharp) + 4
    if given.sum() > 0:
        with pytest.warns(UserWarning, match="kernel looks wrong"):
            kmtorch.deconvolve(blurred, given, last_steps=1)


def test_ordinary_kernels_are_left_alone(tmp_path):
    kernels = [*simulate.shake_kernels(30, 21), *simulate.turbulence_kernels(2, 20, size=31)]
    kernels += [
        *simulate.defocus_kernels(8, 4, size=11),
        torch.ones(7, 7),
        torch.eye(9),
        torch.eye(9).flip(0),
    ]
    for kernel in kernels:
        rows, columns = (kernel.any(dim).nonzero()[:, 0] for dim in (1, 0))
        for form in (kernel, kernel[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]):
            np.save(tmp_path / "k.npy", form)
            with warnings.catch_warnings(action="error"):
                torch.testing.assert_close(io.read_kernel(tmp_path / "k.npy"), form / form.sum())


@needs_data
@pytest.mark.filterwarnings("error")
def test_the_reference_kernels_are_left_alone():
    assert all(io.read_kernel(path).sum() > 0.99 for path in sorted(DATA.glob("*/kernels/*.npy")))


def test_what_cannot_be_put_right_is_said(tmp_path, capsys):
    blurred, sharp, kernel = shaken()
    io.write(tmp_path / "a.png", blurred)
    fits.writeto(tmp_path / "k.fits", kernel.numpy(), fits.Header({"OVERSAMP": 4}))
    assert (
        run("deblur", tmp_path / "a.png", "-o", tmp_path / "b.png", "--kernel", tmp_path / "k.fits")
        == 0
    )
    assert "4 times finer" in capsys.readouterr().err
    assert gain(io.read(tmp_path / "b.png").pixels[0], blurred, sharp) > 4
    np.save(tmp_path / "k.npy", np.fft.fft2(kernel))
    with pytest.raises(io.FileError, match="complex"):
        io.read_kernel(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("key", "change", "text"),
    [
        *(
            (key, lambda v: (np.array(v) * np.nan).tolist(), "not finite")
            for key in ("weights", "means", "covariances", "halo")
        ),
        ("weights", lambda v: (-np.array(v)).tolist(), "negative"),
        ("halo", lambda v: 1.5, "from 0 to 1"),
        ("kernel_size", lambda v: 30001, "over the limit"),
        ("kernel_size", lambda v: 10**30 + 1, "readable"),
        ("version", lambda v: "1", "must be an integer"),
        ("version", lambda v: 2, "newer"),
    ],
)
def test_a_damaged_mixture_is_refused(tmp_path, key, change, text):
    stored = json.loads((ROOT / "tests" / "formats" / "mixture_v1.json").read_text())
    (tmp_path / "k.json").write_text(json.dumps(stored | {key: change(stored[key])}))
    with pytest.raises(ValueError, match=text):
        kmtorch.Mixture.load(tmp_path / "k.json")


@pytest.mark.parametrize(
    "call",
    [
        lambda x: kmtorch.deblur(x, starts=10**6),
        lambda x: kmtorch.deblur(x, rounds=10**9),
        lambda x: kmtorch.deblur(x, **{"kernel.components": 10**6}),
        lambda x: kmtorch.deblur(x, **{"last_pass.steps": 10**6}),
        lambda x: kmtorch.deblur(x, components=500, kernel_size=2001),
        lambda x: kmtorch.fit_mixture(x, components=10**6),
        lambda x: kmtorch.render(torch.ones(1, 1), 30001, "simple"),
        lambda x: kmtorch.nn.MixtureBlur(components=10**6),
        lambda x: simulate.spacecraft(100000),
        lambda x: simulate.turbulence_kernels(1, 1e5),
        lambda x: simulate.shake_kernels(10**9),
        lambda x: simulate.write_set("unused", frames=10**9),
    ],
)
def test_absurd_sizes_are_refused_at_once(call):
    with pytest.raises(ValueError, match="over the limit of"):
        call(torch.ones(32, 32))
