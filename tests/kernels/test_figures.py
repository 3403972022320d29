"""The PSF as a measurement, against closed forms; and where the figures are written."""

import csv
import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import kmtorch
from experiments.drawn_sky import Moffat, expose
from tests.helpers import fits, rand, run

FWHM = 2 * math.sqrt(2 * math.log(2))


def mixture(weights, means, covariances, halo=0.0):
    parts = (
        torch.tensor(np.array(part), dtype=torch.float64)
        for part in (weights, means, covariances, halo)
    )
    return kmtorch.Mixture(*parts, torch.full(np.shape(halo), 31), "full")


def test_one_gaussian_has_its_closed_forms():
    long, ratio, angle = (rand(3, 2, 6) * torch.tensor([5, 0.7, 3])[:, None, None]).numpy()
    long, ratio, angle = long + 0.6, ratio + 0.2, angle - 1.5
    turn = np.moveaxis(
        [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], (0, 1), (2, 3)
    )
    axes = turn * np.stack([long, long * ratio], -1)[..., None, :]
    covariances = (axes @ axes.swapaxes(-1, -2))[:, :, None]
    found = mixture(np.ones((2, 6, 1)), 4 * rand(2, 6, 1, 2).numpy(), covariances, np.zeros((2, 6)))
    assert np.allclose(found.fwhm, FWHM * long * ratio**0.5, rtol=1e-3)
    assert np.allclose(found.ellipticity, 1 - ratio, atol=1e-3)
    assert np.allclose(found.angle, angle, atol=3e-3)


@pytest.mark.parametrize("halo", [0, 0.6])
def test_the_width_is_that_of_the_core_and_not_of_the_wings(halo):
    terms = [((1 - halo) * 0.3, 1.0), ((1 - halo) * 0.7, 16.0)]
    terms += [(halo * 0.75, 2.2**2 * 31), (halo * 0.25, 25 * 31)]

    def profile(radius):
        return sum(w / v * math.exp(-(radius**2) / (2 * v)) for w, v in terms)

    found = mixture([0.3, 0.7], np.zeros((2, 2)), [np.eye(2), 16 * np.eye(2)], halo)
    half = brentq(lambda radius: profile(radius) - profile(0) / 2, 0, 20)
    assert float(found.fwhm) == pytest.approx(2 * half, rel=1e-3)
    assert float(found.ellipticity) < 1e-3


def test_the_mtf_is_the_modulus_of_the_kernels_transform():
    found = mixture([0.6, 0.4], [[2, 1], [-1, -2]], [[[2, 0.8], [0.8, 1.5]], [[1.5, 0], [0, 3]]])
    sampled = np.abs(np.fft.fftshift(np.fft.fft2(found.render(), (64, 64))))
    assert np.allclose(found.mtf(64), sampled, atol=5e-3)
    round_one, cycles = mixture([1], [[0, 0]], [4 * np.eye(2)]).mtf(), np.arange(16) / 31
    assert np.allclose(round_one[15, 15:], np.exp(-2 * np.pi**2 * 4 * cycles**2))


def test_the_figures_go_into_the_log_and_the_fits_header(tmp_path):
    field = expose(0, psf=Moffat(4, 3, 0.7, math.radians(30)))
    fits.writeto(tmp_path / "a.fits", field.counts)
    assert (
        run("deblur", tmp_path / "a.fits", "-o", tmp_path / "b.fits", "--log", tmp_path / "l.csv")
        == 0
    )
    header = fits.getheader(tmp_path / "b.fits")
    (row,) = csv.DictReader((tmp_path / "l.csv").read_text().splitlines())
    assert row["version"] == "2"
    assert [float(row["fwhm"]), header["PSF_FWHM"]] == pytest.approx([4, 4], abs=0.2)
    assert [float(row["ellipticity"]), header["PSF_ELL"]] == pytest.approx([0.3, 0.3], abs=0.04)
    # FITS counts its second axis along the rows, which a mixture's y runs against.
    assert [float(row["angle"]), header["PSF_ANG"]] == pytest.approx([30, -30], abs=4)


def test_a_log_of_version_1_is_continued_in_its_own_columns(tmp_path):
    old = (
        "input,page,output,status,confidence,noise,blur_width,seconds,message,version\r\n"
        "x.png,0,out/x.png,ok,0.9,0.004,5.1,0.8,,1\r\n"
    )
    (log := tmp_path / "l.csv").write_bytes(old.encode())
    fits.writeto(tmp_path / "a.fits", expose(0, size=96).counts)
    assert run("deblur", tmp_path / "a.fits", "-o", tmp_path / "b.fits", "--log", log) == 0
    assert log.read_bytes().startswith(old.encode())
    assert [len(row) for row in csv.reader(log.read_text().splitlines())] == [10] * 3
