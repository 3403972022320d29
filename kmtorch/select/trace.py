"""What was observed, tried and chosen for an image.

The solver only keeps tensors that it has made anyway. They are read when a trace is, so recording
adds no wait for the device.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch.kernels.given import on_grid
from kmtorch.kernels.shapes import gyration
from kmtorch.observe.observation import Cause
from kmtorch.ops import trees

NO_BLUR = "no blur"


class Comparison(NamedTuple):
    """One ranking of n kernels for each image of a batch.

    After the first ranking, column 0 holds the leader so far, and `names` are those of the others.
    """

    names: tuple[str, ...]
    kernels: Tensor | None = None  # (B, n, h, h); None where there was only one
    scores: Tensor | None = None  # (B, n); -inf for a kernel that did not compete
    zoom: float = 1.0  # of the kernels, against the image


class Stop(NamedTuple):
    """Where the loop ended, for each image of a batch."""

    zooms: tuple[float, ...]  # of the scales
    last: Tensor  # the number of the finest that it was fitted on
    converged: Tensor  # the tolerance ended that


class Record(NamedTuple):
    """All that the traces of a batch are read from."""

    noise: Tensor  # (B,)
    mask: Tensor  # (B, H, W), of the bits of `Cause`
    linear: bool
    sky: Tensor  # (B,): 1 for an object on a dark sky
    night: Tensor  # (B,)
    apart: bool  # the bands were restored one by one
    warped: bool  # the frames were resampled onto each other
    size: int  # of the grid that the kernel was fitted on
    comparisons: tuple[Comparison, ...]
    stop: Stop | None
    failed: Tensor  # (B,)
    strength: Tensor  # (B,)
    ignored: dict[str, str]
    shared: bool = False  # the kernel was found on many images
    left_out: str | None = None  # why these had no part in that

    def to(self, device: torch.device) -> "Record":
        moved: Record = trees.mapped(lambda x: x.to(device) if isinstance(x, Tensor) else x, self)
        return moved


class Tried(NamedTuple):
    """One candidate of a `Trace`.

    Attributes:
        name: Such as "point", "spectral", "defocus" or "no blur".
        kernel: (h, h), as it was when it was last ranked.
        score: The log odds that it is right. One that dropped out early trails the kernel that beat
            it by as much as it did then.
    """

    name: str
    kernel: Tensor
    score: float


class Trace:
    """What was observed, tried and chosen for one image. It prints as a short table.

    Examples:
        >>> trace = kmtorch.deblur(kmtorch.simulate.dead_leaves(64)).trace
        >>> trace.winner == max(trace.candidates, key=lambda tried: tried.score).name
        True
    """

    def __init__(self, record: Record, row: int) -> None:
        self._record, self._row = record, row

    @property
    def noise(self) -> float:
        """The noise's standard deviation where the scene is bright."""
        return float(self._record.noise[self._row])

    @property
    def linear(self) -> bool:
        """Whether sRGB values were decoded to linear light."""
        return self._record.linear

    @property
    def mask(self) -> Tensor:
        """True (H, W) on the pixels that the blur model does not describe."""
        return self._record.mask[self._row] > 0

    @property
    def masked(self) -> dict[str, float]:
        """The share of the pixels that the mask holds for each cause that occurs."""
        bits = self._record.mask[self._row]
        if not bits.any():
            return {}
        counts = {str(c.name).lower(): int((bits & c.value).count_nonzero()) for c in Cause}
        return {cause: count / bits.numel() for cause, count in counts.items() if count}

    @property
    def kernel_size(self) -> int:
        """The side of the grid that the kernel was fitted on."""
        return self._record.size

    @cached_property
    def candidates(self) -> list[Tried]:
        """Every candidate that competed, the best first."""
        row, (first, *_, last) = self._row, self._record.comparisons
        assert last.kernels is not None
        standing = [Tried(first.names[0], last.kernels[row, 0], 0.0)]
        for comparison in self._record.comparisons:
            if comparison.kernels is None or comparison.scores is None:
                continue
            scores, (leader, *beaten) = comparison.scores[row].tolist(), standing
            names = comparison.names if comparison is first else (leader.name, *comparison.names)
            kernels = _on_grid(comparison.kernels[row], comparison.zoom, last.kernels.shape[-1])
            moved = (one._replace(score=one.score - leader.score + scores[0]) for one in beaten)
            every = [*map(Tried, names, kernels, scores), *moved]
            standing = sorted(every, key=lambda one: -one.score)
        return [one for one in standing if math.isfinite(one.score)]

    @property
    def winner(self) -> str:
        """The name of the candidate with the highest score."""
        return self.candidates[0].name

    @property
    def strength(self) -> float:
        """The share of the restoration that was applied, from 0 to 1."""
        return float(self._record.strength[self._row])

    @property
    def stopped(self) -> str:
        """Why the loop stopped."""
        stop, row = self._record.stop, self._row
        if stop is None:
            return "it did not run, since the kernel was measured on the stars"
        if self._record.failed[row]:
            return "the kernel fit met non-finite values"
        if stop.converged[row]:
            return "the kernel and the image changed by less than the tolerance"
        if (zoom := stop.zooms[int(stop.last[row])]) < 1:
            return f"the scales above {zoom:.2f} of the image's size hold only noise"
        return "it ran all of its rounds"

    @property
    def ignored(self) -> dict[str, str]:
        """A message for each setting that had no effect on this image in particular."""
        return self._record.ignored

    @property
    def left_out(self) -> str | None:
        """Under `shared`: why this image had no part in the fit, or None if nothing kept it out."""
        return self._record.left_out

    def facts(self) -> dict[str, str]:
        """Return all but the candidates, in words."""
        masked = ", ".join(f"{100 * share:.2g} % {cause}" for cause, share in self.masked.items())
        kinds = {
            "a dark sky": self._record.sky[self._row],
            "a night with clipped lights": self._record.night[self._row],
            "unlike bands, restored one by one": self._record.apart,
            "warped frames, which were straightened": self._record.warped,
        }
        source = "that of all images" if self._record.shared else "its own"
        source += f"; left out of the shared fit, since {self.left_out}" * bool(self.left_out)
        return {
            **({"blur": source} if self._record.shared or self.left_out else {}),
            "noise": f"{self.noise:.3g}",
            "mask": masked or "empty",
            "scene": "; ".join(name for name, seen in kinds.items() if seen) or "no special case",
            "linear light": "decoded from sRGB" if self.linear else "the values as they are",
            "grid": f"{self.kernel_size} pixels",
            "loop stopped": self.stopped,
            "winner": f"{self.winner}; {self.strength:.0%} of the restoration was applied",
        }

    def __repr__(self) -> str:
        lines = [f"{label:14}{text}" for label, text in self.facts().items()]
        lines.append(f"{'candidate':20}{'score':>6}  radius (px)")
        for name, kernel, score in self.candidates:
            lines.append(f"{name:20}{score:6.2f}  {float(gyration(kernel)):.1f}")
        return "\n".join(lines)


def _on_grid(kernels: Tensor, zoom: float, size: int) -> Tensor:
    """Return kernels (n, h, h) that are at `zoom` in the image's own pixels, on a grid of `size`."""
    if zoom == 1:
        return on_grid(kernels, size)
    side = round(kernels.shape[-1] / zoom) | 1
    large = on_grid(functional.interpolate(kernels[None], side, mode="bilinear")[0], size)
    return large / large.sum((1, 2), keepdim=True)
