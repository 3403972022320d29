"""An instrument's PSF, measured on ordinary images."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor

from kmtorch import pipeline
from kmtorch.config.configure import Configured, configure, warn
from kmtorch.config.methods import Method
from kmtorch.config.settings import SETTINGS, Settings, is_non_blind
from kmtorch.driving import Device, device_for
from kmtorch.io import inputs, stored
from kmtorch.io.pixel_sizes import PixelSize
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops import runtime
from kmtorch.select.solution import Solution
from kmtorch.select.status import Status
from kmtorch.shared import intervals
from kmtorch.shared.inputs import find_shared, in_batches, lights
from kmtorch.shared.intervals import Interval
from kmtorch.shared.survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERSION = 1  # of the figures that a saved mixture carries
GROUPS = 4  # of the tiles are fitted apart, to show what is chance
DOUBTFUL = 0.25  # scenes, that a fit in doubt counts as; smooth ones all mislead it alike
WIDTHS = "fwhm", "fwhm_x", "fwhm_y"
Batches = Callable[[], Iterable[tuple[inputs.Input, Configured]]]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. Each figure has a `value`, and a 95 % interval from `low` to `high`.

    The PSF is the blur of a scene that the pixels have already averaged. So a pixel's own width is
    in `system_mtf`, and in no other figure.

    Attributes:
        mixture: The PSF, which `deconvolve` takes.
        fwhm: In pixels: the diameter of a circle as large as the region over half of the peak.
        fwhm_x: In pixels: the full width at half maximum of the line spread along the rows.
        fwhm_y: The same down the columns.
        ellipticity: 1 - b / a, as for a `Mixture`.
        angle: Of the long axis, in radians from x towards y, which points up.
        mtf: The modulation transfer function (2, F) along x and y, at the `frequencies`.
        left_out: The number of each image that had no part in the fit, with the cause.
        used: The numbers of the images that it was fitted on.
        pixel_size: Its height, width and unit, if all files give the same; otherwise None.

    Examples:
        >>> scenes = torch.stack([kmtorch.simulate.dead_leaves(64, seed) for seed in range(4)])
        >>> psf = kmtorch.render(torch.tensor([[1.5]]), 11, "simple")
        >>> found = kmtorch.calibrate(kmtorch.simulate.add_noise(kmtorch.blur(scenes, psf)), "fast")
        >>> found.fwhm.low < 2.355 * 1.5 < found.fwhm.high
        True
    """

    mixture: Mixture
    fwhm: Interval
    fwhm_x: Interval
    fwhm_y: Interval
    ellipticity: Interval
    angle: Interval
    mtf: Interval
    left_out: dict[int, str]
    used: tuple[int, ...]
    pixel_size: PixelSize | None = None
    _bottom_up: bool = False  # the images' first row is their lowest

    @property
    def frequencies(self) -> Tensor:
        """The MTF's frequencies (F,), in cycles per pixel from 0 to 0.5."""
        return intervals.frequencies()

    @property
    def system_mtf(self) -> Interval:
        """The MTF with the width of a square pixel included, as an edge target would give it."""
        return self.mtf._times(self.frequencies.sinc())

    @property
    def physical(self) -> dict[str, Interval]:
        """The three widths in the unit of `pixel_size`. It is empty without one."""
        if self.pixel_size is None:
            return {}
        down, across, _ = self.pixel_size
        sides = zip(WIDTHS, (math.sqrt(down * across), across, down), strict=True)
        return {name: getattr(self, name)._times(side) for name, side in sides}

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the PSF, and the MTF with its band, in `figure` or in a new pyplot figure."""
        from matplotlib import pyplot  # it chooses a window system

        from kmtorch.io import display

        return display.draw_calibration(self, figure or pyplot.figure(layout="constrained"))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the PSF, in a form that `io.read_kernel` and `--kernel` read.

        Args:
            path: A `.json` file gets the mixture and its figures. A TIFF, FITS or `.npy` file gets
                its pixels.
            overwrite: Whether an existing file may be replaced.

        Raises:
            io.FileError: If the file exists, is of another format, or cannot be written.
        """
        from kmtorch.io import kernel_files
        from kmtorch.io.picture import blaming

        kernel_files.check_target(Path(path), overwrite)
        if Path(path).suffix.lower() != ".json":
            kernel_files.write_kernel(Path(path), self.mixture, self.pixel_size, self._bottom_up)
            return
        figures: dict[str, Any] = {"version": VERSION, "frequencies": self.frequencies.tolist()}
        for name in (*WIDTHS, "ellipticity", "angle", "mtf", "system_mtf"):
            parts = getattr(self, name)._asdict().items()
            figures[name] = {key: x.tolist() if isinstance(x, Tensor) else x for key, x in parts}
        figures["pixel_size"] = self.pixel_size and self.pixel_size._asdict()
        with blaming(Path(path), "write it"):
            stored.save(path, self.mixture._content() | {"calibration": figures})

    def _rows(self) -> list[tuple[str, Interval, str]]:
        rows = [(name, getattr(self, name), "pixels") for name in WIDTHS]
        if self.pixel_size:
            rows += [(name, width, self.pixel_size.unit) for name, width in self.physical.items()]
        rows += [("ellipticity", self.ellipticity, "")]
        rows += [("angle", self.angle._times(180 / math.pi), "degrees")]
        for name, note in (("mtf", ""), ("system_mtf", ", with the pixel's width")):
            for place, frequency in ((intervals.STEPS // 2, 0.25), (intervals.STEPS, 0.5)):
                for axis, letter in enumerate("xy"):
                    own = Interval(*(float(part[axis, place]) for part in getattr(self, name)))
                    rows.append(
                        (f"{name} along {letter}", own, f"at {frequency} cycles a pixel{note}")
                    )
        return rows

    def __repr__(self) -> str:
        lines = [f"{name:20}{figure!s:28}{unit}".rstrip() for name, figure, unit in self._rows()]
        counts = f"images: {len(self.used)} used, {len(self.left_out)} left out"
        return "\n".join([f"A PSF, {counts}. Brackets hold 95 % intervals.", *lines])


def calibrate(
    images: Any,
    method: str = "mixture",
    *,
    channel_axis: int | None = None,
    device: Device = None,
    **settings: Unpack[Settings],
) -> Calibration:
    """Measure the one PSF that many images have, without restoring them.

    Args:
        images: As in `deblur`. A list of paths is read as it is needed, and so may be of any length.
        method: "mixture", or "fast" for a rougher look. The intervals were measured for the first.
        channel_axis: The axis that holds the channels, if not the usual one.
        device: Where to compute: by default a tensor's own, otherwise CUDA if there is one.
        **settings: Those of `deblur` that bear on one mixture for the whole frame.

    Returns:
        A `Calibration`.

    Raises:
        TypeError: For an unknown setting, or an argument of the wrong kind.
        ValueError: If the images have too little structure, or no blur in common.

    Examples:
        >>> kmtorch.calibrate(torch.zeros(3, 1, 64, 64))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: the images have too little structure to measure a PSF on; ...
    """
    chosen, several = configured(method, settings), inputs.is_list(images)
    warn(chosen.ignored)

    def batches() -> Iterable[tuple[inputs.Input, Configured]]:
        if not several:
            return [(inputs.taken(images, channel_axis), chosen)]
        each = (inputs.taken(image, channel_axis) for image in images)
        return in_batches(each, chosen, len(images))

    return measure(batches, chosen, device_for(images[0] if several else images, device))


def configured(method: str, settings: Any) -> Configured:
    """Return the method, with a message for each setting that a measurement has no use for."""
    chosen = configure(method, settings)
    if not chosen.method.unfolds or chosen.method.per_channel or settings.get("varying"):
        raise ValueError(
            "calibrate measures one mixture for the whole frame, by the method 'mixture' or 'fast'; "
            "for each channel or a part of the frame, give it those pixels"
        )
    used = "noise", "linear", "per_channel"
    idle = [n for n in settings if is_non_blind(n) and n in SETTINGS and n not in used]
    idle += [n for n in settings if n.startswith(("last_pass.", "restore."))]
    ignored = {name: f"{name} is ignored: calibrate restores nothing" for name in idle}
    return chosen._replace(ignored=chosen.ignored | ignored)


def measure(batches: Batches, chosen: Configured, device: torch.device) -> Calibration:
    """Calibrate on the inputs that each call of `batches` gives anew."""
    facts: set[tuple[PixelSize | None, bool]] = set()

    def noted() -> Iterator[tuple[inputs.Input, Configured]]:
        for one, own in batches():
            tags = one.origin.picture and one.origin.picture._metadata
            facts.add((tags.pixel_size, bool(tags.bottom_up)) if tags else (None, False))
            yield one, own

    blur, survey = find_shared(noted(), chosen, device)
    if blur.found is None or blur.found[1].status[0] == Status.LOW_STRUCTURE:
        if blur.found is None and any("blur" in cause for cause in survey.left_out.values()):
            raise ValueError("the images have no blur in common; calibrate each instrument alone")
        raise ValueError(
            "the images have too little structure to measure a PSF on; "
            "give scenes with edges in several directions"
        )
    used, left_out = sorted({t.image for t in survey.tiles} - {*survey.left_out}), survey.left_out
    if len(used) + len(left_out) < survey.count:  # those that were not needed have not been asked

        def ask(frames: Tensor, method: Method, noise: Tensor | None) -> list[str | None]:
            prepared = method.prepare.observe(
                frames, noise, method.support.largest, False, method.linear is True
            )
            return [member.fault for member in blur.memberships(prepared)]

        chunks = (chunk for one, own in batches() for chunk in lights(one, own, device, ask))
        faults = (fault for chunk in chunks for fault in chunk)
        left_out = {
            n: fault for n, fault in enumerate(faults) if fault and n not in used
        } | left_out
    with runtime.solving(device):
        groups = [_mixture(solution, len(used)) for solution in _by_groups(survey, used)]
    mixture = _mixture(blur.found[0], len(used))
    sure = blur.found[1].status[0] in (Status.OK, Status.SHARP)
    figures: dict[str, Any] = intervals.intervals(mixture, groups, len(used) if sure else DOUBTFUL)
    sizes, left_out = {size for size, _ in facts}, dict(sorted(left_out.items()))
    found = Calibration(mixture, **figures, left_out=left_out, used=tuple(used))
    size = sizes.pop() if len(sizes) == 1 else None
    return replace(found, pixel_size=size, _bottom_up=all(up for _, up in facts))


def _mixture(solution: Solution, scenes: int) -> Mixture:
    assert solution.mixture is not None
    mixture = solution.mixture[0, 0]._to(torch.device("cpu"))
    on_stars = solution.stop is None  # they need no image prior
    return mixture if on_stars else intervals.unbiased(mixture, scenes)


def _by_groups(survey: Survey, used: list[int]) -> list[Solution]:
    """Fit the blur to separate groups of the images, or of the tiles of a single one."""
    tiles = [tile for tile in survey.tiles if tile.image in used]
    numbers = [used.index(tile.image) if len(used) > 1 else tile.rank for tile in tiles]
    each = [
        [t for t, n in zip(tiles, numbers, strict=True) if n % GROUPS == g] for g in range(GROUPS)
    ]
    if len(each := list(filter(None, each))) < 2:
        return []
    return [solution for solution, _ in survey.measured(each, pipeline.Given())]
