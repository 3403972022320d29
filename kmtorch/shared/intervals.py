"""A shared blur's figures, and how far they may be off.

Two errors add. One is chance, which shows in how far separate groups of the scenes disagree. The other
is common to all groups: a scene's own softness cannot be told from a blur, and the image prior expects
steeper edges than any scene has. `experiments/calibration.py` measures both on drawn instruments.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch.kernels import figures
from kmtorch.kernels.mixture import Mixture, _with_halo

STEPS = 32  # of the MTF, up to half a cycle per pixel
# A fitted variance is too small by this factor. It also takes in some of the scenes' own shapes:
# so many px² of one scene's, and less by the root of their number.
WIDENING, OF_SCENE = 1.1, 0.15
DEVIATIONS = 1.96  # that hold 95 %
# One peak sets the half maximum of a mixture of over SMOOTH components. That adds the error RAGGED,
# and as a rule makes the width too small: a disc's or a trail's may be up to PEAKED times as large.
SMOOTH, RAGGED, PEAKED = 4, 0.1, 1.6
FWHM = 8 * math.log(2)  # a Gaussian's, squared, over its variance


class Interval(NamedTuple):
    """A measured figure, and the ends of its 95 % interval. Each is a number, or a tensor of them."""

    value: Any
    low: Any
    high: Any

    def __str__(self) -> str:
        if isinstance(self.value, Tensor):
            return repr(self)
        return f"{self.value:.3g} [{self.low:.3g}, {self.high:.3g}]"

    def _times(self, factor: Any) -> "Interval":
        return Interval(*(part * factor for part in self))


class _Errors(NamedTuple):
    """These are the standard errors of a calibration's figures."""

    scale: float  # of a width, as a share of it
    softness: float  # px², of a variance
    contrast: float  # of the MTF
    shape: float  # of the ellipticity


COMMON = _Errors(0.035, 0.07, 0.01, 0.025)  # they remain with any number of scenes
OF_ONE = _Errors(0.08, 0.26, 0.04, 0.1)  # the usual chance of one scene


class _Figures(NamedTuple):
    widths: Tensor  # (3,): of the half maximum, and of the line spreads along x and y
    shape: Tensor  # (2,): the ellipticity, times the cosine and the sine of twice its angle
    mtf: Tensor  # (2, STEPS + 1)


def frequencies() -> Tensor:
    return torch.linspace(0, 0.5, STEPS + 1, device="cpu", dtype=torch.float64)


def unbiased(mixture: Mixture, scenes: int) -> Mixture:
    """Return a mixture that the loop has fitted to so many `scenes`, less its mean error."""
    own = OF_SCENE / scenes**0.5 * torch.eye(2, device="cpu")
    return replace(mixture, covariances=WIDENING * mixture.covariances - own)


def _figures(mixture: Mixture) -> _Figures:
    fwhm, ellipticity, angle = (part.double() for part in figures.half_maximum(_with_halo(mixture)))
    widths = torch.cat([fwhm[None], figures.line_widths(_with_halo(mixture))])
    # Of the pixels, as they act on an image, and on a grid that holds the halo.
    kernel = mixture.render(3 * int(mixture.kernel_size)).double()
    phases = 2j * math.pi * torch.arange(len(kernel), device="cpu")[:, None] * frequencies()
    mtf = (torch.stack([kernel.sum(0), kernel.sum(1)]).to(phases) @ phases.exp()).abs()
    return _Figures(widths, ellipticity * torch.stack([(2 * angle).cos(), (2 * angle).sin()]), mtf)


def intervals(mixture: Mixture, groups: Sequence[Mixture], scenes: float) -> dict[str, Interval]:
    """Return the figures of a `mixture` that was fitted to so many `scenes`, and to `groups` of them."""
    own, each = _figures(mixture), [_figures(group) for group in groups]
    widths, shape, mtf = own
    steepness, logs = (2 * math.pi * frequencies()).square() / 2, mtf.clamp_min(1e-6).log()

    def variances(errors: _Errors) -> _Figures:
        scale, softness, contrast, of_shape = (error**2 for error in errors)
        return _Figures(
            scale * widths.square() + softness * (FWHM / 2 / widths.clamp_min(1)).square(),
            torch.full_like(shape, of_shape),
            mtf.square() * (4 * scale * logs.square() + softness * steepness.square())
            + contrast * (1 - mtf).clamp_min(0),
        )

    common, usual = variances(COMMON), variances(OF_ONE)
    if int(mixture.active) > SMOOTH:
        common.widths[0] += (RAGGED * widths[0]) ** 2
        common.shape.add_(RAGGED**2)

    def margin(number: int) -> Tensor:
        chance = usual[number] / scenes
        if len(each) > 1:
            # About the whole's own figure, so that a group's bias counts too. The worst is left
            # out, since a few scenes fail outright where many do not.
            gaps = torch.stack([(group[number] - own[number]).square() for group in each])
            kept = gaps.sort(0).values[: max(len(each) - 1, 2)]
            chance = chance.maximum(kept.mean(0) / (len(kept) - 1))
        return DEVIATIONS * (common[number] + chance).sqrt()

    lengths = zip(widths.tolist(), margin(0).tolist(), strict=True)
    found = {
        name: Interval(width, max(width - error, 0), width + error)
        for name, (width, error) in zip(("fwhm", "fwhm_x", "fwhm_y"), lengths, strict=True)
    }
    if int(mixture.active) > SMOOTH:
        width, low, high = found["fwhm"]
        found["fwhm"] = Interval(width, low, max(high, PEAKED * width))
    length, error = float(shape.norm()), float(margin(1).square().mean().sqrt())
    angle = math.atan2(shape[1], shape[0]) / 2
    turn = math.asin(error / length) / 2 if error < length else math.pi / 2
    return found | {
        "ellipticity": Interval(length, max(length - error, 0), min(length + error, 1)),
        "angle": Interval(angle, angle - turn, angle + turn),
        "mtf": Interval(mtf, (mtf - margin(2)).clamp_min(0), (mtf + margin(2)).clamp_max(1)),
    }
