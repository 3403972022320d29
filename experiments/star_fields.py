"""What deblurring does to the stars of drawn exposures, as the source extractor `sep` measures it.

    python -m experiments.star_fields

The stars are those that have no neighbour of a tenth of their flux within four widths, and whose
peak is 10 noise deviations high. Each field gives its median, and the table has their median and
the range of nine tenths. Fields with galaxies or crowding, where no aperture holds one star alone,
count for the kernel only.
"""

import argparse
from typing import Any

import numpy as np

import kmtorch
from experiments.drawn_sky import Exposure, any_exposure
from experiments.fitting_part import setting


def _lone_stars(field: Exposure) -> np.ndarray:
    counts, background, places, fluxes, psf = field
    apart = np.hypot(*(places[:, None] - places).T) + np.diag(np.full(len(places), np.inf))
    lone = ~((apart < 4 * psf.fwhm) & (fluxes > 0.1 * fluxes[:, None])).any(1)
    pixels, peaks = tuple(places.round().astype(int).T), fluxes * psf.kernel().max()
    inside = ((places > 4 * psf.fwhm) & (places < len(counts) - 4 * psf.fwhm)).all(1)
    clear = peaks > 10 * np.sqrt(background[pixels] + 25)
    return np.flatnonzero(lone & inside & clear & (counts[pixels] < 0.9 * counts.max()))


def measured(field: Exposure, image: np.ndarray) -> dict[str, float]:
    """Of `image`, which is the field's own counts or their restoration."""
    import sep  # the tests of a machine without it still import this module

    stars, width = _lone_stars(field), field.psf.fwhm
    (y, x), light = field.places[stars].T, np.ascontiguousarray(image - field.background)
    flux = sep.sum_circle(light, x, y, 2 * width)[0]
    radius = sep.flux_radius(light, x, y, np.full(len(x), 2 * width), 0.5)[0]
    found_x, found_y, _ = sep.winpos(light, x, y, width / 2.355)
    plain = np.ascontiguousarray(image, float)
    own_x, own_y, _ = sep.winpos(plain - sep.Background(plain, bw=16, bh=16), x, y, width / 2.355)
    empty = field.counts - field.background < 4 * np.sqrt(field.background + 25)
    return {
        "flux": np.median(flux / field.fluxes[stars]),
        "scatter of the flux": np.median(
            np.abs(flux / field.fluxes[stars] / np.median(flux / field.fluxes[stars]) - 1)
        ),
        "half-light diameter over the FWHM": np.median(2 * radius) / width,
        "error of the position (px)": np.median(np.hypot(found_x - x, found_y - y)),
        "the same over a measured background": np.median(np.hypot(own_x - x, own_y - y)),
        "the sky's noise": np.median(np.abs(light / np.sqrt(field.background + 25))[empty])
        / 0.6745,
    }


def kernel_error(field: Exposure, kernel: Any) -> float:
    true = field.psf.kernel(len(kernel))
    return float(np.linalg.norm(np.asarray(kernel) - true) / np.linalg.norm(true))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--fields", type=int, default=60)
    parser.add_argument("--first", type=int, default=1000, help="seed; the design saw 0 to 99")
    parser.add_argument("settings", nargs="*", type=setting, metavar="NAME=VALUE")
    arguments = parser.parse_args()
    rows, errors, statuses = [], [], []
    for seed in range(arguments.first, arguments.first + arguments.fields):
        field, troubles = any_exposure(seed)
        result = kmtorch.deblur(field.counts, **dict(arguments.settings))
        errors.append(kernel_error(field, result.kernel))
        statuses.append(str(result.status))
        if len(_lone_stars(field)) >= 3 and not {"galaxies", "crowding"} & set(troubles):
            rows.append([measured(field, image) for image in (field.counts, result.image)])

    def summary(values: Any) -> str:
        return "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.quantile(values, (0.05, 0.5, 0.95)))

    print(f"| {len(rows)} fields | before | after |\n| --- | --- | --- |")
    for name in rows[0][0]:
        print(f"| {name} |", *(f"{summary([row[n][name] for row in rows])} |" for n in (0, 1)))
    print("the kernel's error:", summary(errors), {s: statuses.count(s) for s in set(statuses)})


if __name__ == "__main__":
    main()
