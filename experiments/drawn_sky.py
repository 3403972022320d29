"""Exposures of the night sky with a known PSF and known stars, drawn without kmtorch."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

TROUBLES = (
    "galaxies",
    "nebula",
    "saturation",
    "cosmic_rays",
    "bad_columns",
    "negative",
    "crowding",
)


class Moffat(NamedTuple):
    fwhm: float = 4.0
    beta: float = 3.0
    ratio: float = 1.0  # of the short axis to the long one
    angle: float = 0.0  # of the long axis, anticlockwise from x, in radians

    def at(self, down: np.ndarray, right: np.ndarray) -> np.ndarray:
        """With a unit integral."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        along, across = right * cos - down * sin, right * sin + down * cos
        core = self.fwhm**2 / (4 * (2 ** (1 / self.beta) - 1))
        squared = (along**2 * self.ratio + across**2 / self.ratio) / core
        return (self.beta - 1) / (np.pi * core) * (1 + squared) ** -self.beta

    def kernel(self, size: int = 31) -> np.ndarray:
        light = self.at(*np.mgrid[:size, :size] - size // 2)
        return light / light.sum()


class Exposure(NamedTuple):
    counts: np.ndarray
    background: np.ndarray  # the sky and any nebula, without noise
    places: np.ndarray  # (n, 2): the stars' rows and columns, brightest first
    fluxes: np.ndarray
    psf: Moffat


def expose(
    seed: int, *troubles: str, psf: Moffat | None = None, size: int = 224, sky: float = 200
) -> Exposure:
    """Counts with photon noise and a read noise of 5."""
    rng, psf = np.random.default_rng(seed), psf or Moffat()
    count = size**2 // (60 if "crowding" in troubles else 2500 if "galaxies" in troubles else 1200)
    down, right = np.mgrid[:size, :size].astype(float)
    places, faintest = rng.uniform(0, size - 1, (count, 2)), 8 * psf.fwhm**2 * (sky + 25) ** 0.5
    chance = np.sort(rng.uniform(0.004, 1, count))
    fluxes = faintest * chance ** (-1.0 if "crowding" in troubles else -1.4)
    light = np.zeros((size, size))
    for (row, column), flux in zip(places, fluxes, strict=True):
        reach = 100 if flux > 30 * faintest else 25
        near = tuple(slice(max(0, int(p) - reach), int(p) + reach) for p in (row, column))
        light[near] += flux * psf.at(down[near] - row, right[near] - column)
    background = np.full_like(light, sky)
    if "galaxies" in troubles:
        discs = np.zeros_like(light)
        for _ in range(size**2 // 1000):
            y, x = down - rng.uniform(0, size), right - rng.uniform(0, size)
            radius = np.hypot(x + rng.uniform(-1, 1) * y, rng.uniform(1, 2) * y)
            disc = np.exp(-radius / (psf.fwhm * rng.uniform(0.4, 2)))
            discs += faintest * 3 * rng.uniform(0.01, 1) ** -1.3 * disc / disc.sum()
        light += signal.fftconvolve(discs, psf.kernel(), "same").clip(0)
    if "nebula" in troubles:
        clouds = sum(
            width * ndimage.gaussian_filter(rng.normal(size=light.shape), width) * width**0.8
            for width in (4, 10, 25)
        )
        background += rng.uniform(10, 60) * (sky + 25) ** 0.5 * np.exp(0.6 * clouds / clouds.std())
    counts = rng.poisson(light + background) + rng.normal(0, 5, light.shape)
    brightest = np.sort(fluxes)[-3] * psf.at(np.zeros(()), np.zeros(()))
    if "negative" in troubles:  # as the subtraction of another pointing leaves them
        for (row, column), flux in zip(rng.uniform(0, size, (4, 2)), fluxes[3:], strict=False):
            counts -= flux * psf.at(down - row, right - column)
    if "cosmic_rays" in troubles:
        for _ in range(size**2 // 1500):
            (row, column), angle = rng.uniform(6, size - 6, 2), rng.uniform(0, np.pi)
            for step in range(rng.integers(1, 6)):
                pixel = int(row + step * np.sin(angle)), int(column + step * np.cos(angle))
                counts[pixel] += rng.uniform(1000, 8000)
    if "bad_columns" in troubles:
        hot, dead = rng.integers(0, size, 2)
        counts[rng.integers(size // 2) :, hot] += rng.uniform(300, 5000)
        counts[:, dead] = 0
    if "saturation" in troubles:
        counts = counts.clip(None, background.max() + brightest / 2)
    return Exposure(counts.astype("float32"), background, places, fluxes, psf)


def any_exposure(seed: int) -> tuple[Exposure, list[str]]:
    """With a drawn PSF, sky and size, and with each trouble in one field out of three."""
    rng = np.random.default_rng([seed, 1])
    troubles = [name for name in TROUBLES if rng.random() < 1 / 3]
    psf = Moffat(*rng.uniform((2, 2.5, 0.75, 0), (7, 4.5, 1, np.pi)))
    size, sky = rng.integers(192, 385), 10 ** rng.uniform(1, 3.7)
    return expose(seed, *troubles, psf=psf, size=size, sky=sky), troubles
