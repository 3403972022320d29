"""A blur that changes across one image, and its file format."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config import checks
from kmtorch.io import stored
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops.runtime import moved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT, VERSION = "kmtorch-field", 1


def centres(length: int, count: int) -> Tensor:
    """Return the middles of `count` equal cells, in pixels."""
    return (torch.arange(count, device="cpu", dtype=torch.float64) + 0.5) * (length / count) - 0.5


@dataclass(frozen=True, eq=False)
class Field:
    """A blur that varies across an image.

    It is held at evenly spaced nodes, and is bilinear between them. Mixtures are interpolated in
    their parameters, so that a trail turns and does not fade. Measured kernels are blended. Beyond
    the outermost nodes the blur stays as it is there.

    Attributes:
        nodes: A `Mixture` (rows, columns), or kernels (rows, columns, h, w).
        shape: The (H, W) of its image. It fits no other size.
        span: The row and column of the first node, and those of the last.

    Examples:
        >>> field = kmtorch.simulate.varying_field("roll", (96, 96), 7)
        >>> field.grid(2, 3).shape[:2]
        torch.Size([2, 3])
        >>> kmtorch.blur(torch.rand(96, 96), field).shape
        torch.Size([96, 96])
    """

    nodes: Mixture | Tensor
    shape: tuple[int, int]
    span: tuple[float, float, float, float]

    @classmethod
    def from_kernels(cls, kernels: Any, shape: tuple[int, int]) -> Field:
        """Make a field from measured kernels.

        Args:
            kernels: (rows, columns, h, w). They hold at the middles of as many equal cells.
            shape: The image's (H, W).

        Raises:
            TypeError: If the kernels are no tensor or numpy array.
            ValueError: If they do not have four dimensions.
        """
        if isinstance(kernels, np.ndarray) and kernels.dtype.kind in "biuf":
            kernels = torch.from_numpy(kernels.astype(np.float64))
        if not isinstance(kernels, Tensor):
            raise TypeError(
                f"kernels must be a tensor or numpy array, got {type(kernels).__name__}"
            )
        if kernels.ndim != 4 or 0 in kernels.shape or kernels.is_complex():
            raise ValueError(
                f"kernels must be real, (rows, columns, h, w); got {tuple(kernels.shape)}"
            )
        if len(shape) != 2:
            raise ValueError(f"shape must be the image's (H, W), got {tuple(shape)}")
        height, width = (checks.whole("shape", side, 1) for side in shape)
        down = centres(height, len(kernels)).tolist()
        across = centres(width, kernels.shape[1]).tolist()
        kernels = kernels.to(torch.promote_types(kernels.dtype, torch.float32))
        return cls(kernels, (height, width), (down[0], across[0], down[-1], across[-1]))

    @property
    def _like(self) -> Tensor:
        return self.nodes.weights if isinstance(self.nodes, Mixture) else self.nodes

    def _blend(self, values: Tensor, row: Any, column: Any) -> Tensor:
        places = torch.broadcast_tensors(
            *(torch.as_tensor(p, dtype=values.dtype, device=values.device) for p in (row, column))
        )
        ends = []
        for axis, place in enumerate(places):
            first, last, count = self.span[axis], self.span[axis + 2], values.shape[axis]
            place = ((place - first) * ((count - 1) / max(last - first, 1e-9))).clamp(0, count - 1)
            low = place.detach().floor().long()
            share = (place - low).view((*place.shape, *[1] * (values.ndim - 2)))
            ends.append((low, (low + 1).clamp_max(count - 1), share))
        (top, bottom, down), (left, right, across) = ends
        upper, lower = (values[r, left].lerp(values[r, right], across) for r in (top, bottom))
        return upper.lerp(lower, down)

    def mixture(self, row: Any, column: Any) -> Mixture:
        """Return the mixture at these pixels, which are numbers or tensors that broadcast together."""
        if not isinstance(self.nodes, Mixture):
            raise ValueError("a field of measured kernels has no mixtures; use render")
        names = ("weights", "means", "covariances", "halo")
        parts: dict[str, Any] = {n: self._blend(getattr(self.nodes, n), row, column) for n in names}
        sizes = self.nodes.kernel_size[0, 0].expand(parts["halo"].shape)
        return replace(self.nodes, kernel_size=sizes, **parts)

    def render(self, row: Any, column: Any) -> Tensor:
        """Draw the kernel (..., h, w) at these pixels."""
        if isinstance(self.nodes, Mixture):
            return self.mixture(row, column).render()
        return self._blend(self.nodes, row, column)

    def grid(self, rows: int, columns: int) -> Tensor:
        """Draw the kernels (rows, columns, h, w) at the middles of as many equal cells."""
        counts = checks.whole("rows", rows, 1), checks.whole("columns", columns, 1)
        down, across = map(centres, self.shape, counts)
        return torch.stack([self.render(row, across) for row in down])

    def picture(self, rows: int = 5, columns: int | None = None) -> Tensor:
        """Draw a grid of the kernels as one image, each with a peak of 1."""
        shaped = max(1, min(4 * rows, round(rows * self.shape[1] / self.shape[0])))
        kernels = self.grid(rows, shaped if columns is None else columns).detach()
        kernels = kernels / kernels.amax((2, 3), keepdim=True)
        return kernels.transpose(1, 2).flatten(2).flatten(0, 1).clamp(0, 1)

    def plot(self, axes: Axes | None = None, *, rows: int = 5, columns: int | None = None) -> Axes:
        """Draw `picture` over the image's pixels, on `axes` or in a new pyplot figure."""
        if axes is None:
            from matplotlib import pyplot  # slow to import, and it chooses a window system

            axes = pyplot.subplots()[1]
        extent = -0.5, self.shape[1] - 0.5, self.shape[0] - 0.5, -0.5
        axes.imshow(self.picture(rows, columns).cpu().numpy(), cmap="gray", extent=extent)
        axes.set(xlabel="column", ylabel="row")
        return axes

    def _within(self, top: int, left: int, shape: ops.Shape) -> Field:
        """Return the same blur for an image of `shape`, in which this one starts at (top, left)."""
        a, b, c, d = self.span
        return Field(self.nodes, shape, (a + top, b + left, c + top, d + left))

    def _to(self, device: torch.device) -> Field:
        nodes = (
            self.nodes._to(device) if isinstance(self.nodes, Mixture) else moved(self.nodes, device)
        )
        return replace(self, nodes=nodes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the field as JSON, which every later release can read."""
        stored.save(path, self._content())

    def _content(self) -> dict[str, Any]:
        content = {"format": FORMAT, "version": VERSION, "shape": self.shape, "span": self.span}
        if isinstance(self.nodes, Mixture):
            content["mixtures"] = self.nodes._content()
        else:
            content |= {"dtype": stored.dtype_name(self.nodes), "kernels": self.nodes.tolist()}
        return content

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Field:
        """Read what `save` wrote, onto the CPU.

        Raises:
            ValueError: If the file holds no valid field, or one of a newer version.
        """
        return stored.load(path, "field", cls._of)

    @classmethod
    def _of(cls, content: Any) -> Field:
        stored.check_header(content, FORMAT, VERSION)
        height, width = (checks.whole("shape", side, 1) for side in content["shape"])
        top, left, bottom, right = (checks.number("span", x, -torch.inf) for x in content["span"])
        nodes: Mixture | Tensor
        if "mixtures" in content:
            nodes = Mixture._of(content["mixtures"])
            shaped = nodes.halo.ndim == 2
        else:
            nodes = stored.numbers(content, "kernels")
            shaped = nodes.ndim == 4
        if not shaped or bottom < top or right < left:
            raise ValueError("its nodes are no grid of rows and columns")
        return cls(nodes, (height, width), (top, left, bottom, right))
