"""Colour fringes, which one kernel for all channels would sharpen with the scene."""

from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Count

RIDGE = 0.02  # of each term's own energy, and of its mean over the image


def _terms(grey: Tensor) -> Tensor:
    """(B, 4, H, W): the image, and its changes by a shift along either axis and by a wider blur."""
    padded = torch.nn.functional.pad(grey, [1] * 4, mode="replicate")
    west, east = padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]
    north, south = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
    return torch.cat([grey, east - west, south - north, west + east + north + south - 4 * grey], 1)


@dataclass(frozen=True)
class Fringes:
    """Locally, a channel less the grey Y is a·Y + s·∇Y + w·∇²Y, by least squares on their detail.

    The first term is the scene's colour. The others are its fringes, which are taken out.
    """

    cell: Count = 16  # px; the fit is over 5×5 of these

    def __call__(self, frames: Tensor) -> Tensor:
        """Those (B, T, C, H, W) of frames of that shape."""
        rows, columns = frames.shape[-2:]
        mean, cell = ops.frame_mean(frames), min(self.cell, rows, columns)
        detail = ops.gaussian(mean, 0.7)
        detail = detail - ops.gaussian(detail, 2.0)
        grey = ops.channel_mean(detail)
        terms, colour = _terms(grey), detail - grey

        def sums(first: Tensor, second: Tensor) -> Tensor:
            """(B, h, w, 4, n)."""
            cells = torch.stack(
                [ops.block_mean(one * second, cell) for one in first.split(1, 1)], 1
            )
            return ops.window_mean(ops.window_mean(cells, 3), 3).permute(0, 3, 4, 1, 2)

        normal = sums(terms, terms)
        own = normal.diagonal(dim1=-2, dim2=-1)
        # What colour can explain as well is left to colour.
        ridge = (
            RIDGE
            * (own + own.mean((1, 2), keepdim=True))
            * (torch.arange(4, device=own.device) > 0)
        )
        factor = torch.linalg.cholesky_ex(normal + torch.diag_embed(ridge + 1e-3 * own + 1e-12)).L
        fitted = (
            ops.cholesky_solve(sums(terms, colour), factor)
            .nan_to_num(0, 0, 0)
            .permute(3, 0, 4, 1, 2)
        )
        each = _terms(ops.gaussian(frames.mean(2), 0.7).flatten(0, 1)[:, None]).unflatten(
            0, frames.shape[:2]
        )
        fringes = torch.zeros_like(frames)
        for number in range(1, 4):
            fringes.addcmul_(
                ops.resize(fitted[number], (rows, columns), "bilinear")[:, None],
                each[:, :, number, None],
            )
        return fringes
