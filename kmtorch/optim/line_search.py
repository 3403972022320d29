"""A strong Wolfe line search, advanced one trial at a time for every row at once.

A point on the line is a row (length, value, slope). Rows never wait for each other: one that
accepts its trial starts its next search while the others narrow their brackets.
"""

import torch
from torch import Tensor

SUFFICIENT_DECREASE = 1e-4  # the customary Armijo constant
GROWTH = 3.0  # of the trial length, until the minimum is bracketed
MARGIN = 0.1  # keeps a trial off the bracket's ends, so that the bracket always shrinks


class WolfeSearch:
    def __init__(self, value: Tensor, slope: Tensor, length: Tensor, curvature: float) -> None:
        self.curvature = curvature
        self.zero = torch.zeros_like(value)
        self.origin = self.low = torch.cat([self.zero, value, slope], 1)
        self.high = self.open = torch.full_like(self.origin, torch.inf)
        self.length = length

    def judge(self, value: Tensor, slope: Tensor) -> Tensor:
        """Take the trial's result, choose the next length, and return which rows accept (B, 1)."""
        _, start_value, start_slope = self.origin.chunk(3, 1)
        low_length, low_value, _ = self.low.chunk(3, 1)
        bound = torch.addcmul(start_value, self.length, start_slope, value=SUFFICIENT_DECREASE)
        lower = value <= torch.minimum(bound, low_value)
        trial = torch.cat([self.length, value, slope], 1)
        overshot = slope * (self.length - low_length) > 0
        self.high = torch.where(lower, torch.where(overshot, self.low, self.high), trial)
        self.low = torch.where(lower, trial, self.low)
        self.length = self._interpolate()
        return lower & (slope.abs() <= start_slope * -self.curvature)

    def restart(self, rows: Tensor, value: Tensor, slope: Tensor, length: Tensor) -> None:
        self.origin = torch.where(rows, torch.cat([self.zero, value, slope], 1), self.origin)
        self.low = torch.where(rows, self.origin, self.low)
        self.high = torch.where(rows, self.open, self.high)
        self.length = torch.where(rows, length, self.length)

    def width(self) -> Tensor:
        return (self.high[:, :1] - self.low[:, :1]).abs()

    def _interpolate(self) -> Tensor:
        low_length, _, low_slope = self.low.chunk(3, 1)
        span, rise, _ = (self.high - self.low).chunk(3, 1)
        # The minimum of the parabola through both ends; a non-finite end gives the margin.
        fall = low_slope * span
        fraction = (fall / (fall - rise)).mul_(0.5).nan_to_num_(MARGIN).clamp_(MARGIN, 1 - MARGIN)
        return torch.where(span.isinf(), low_length * GROWTH, low_length + fraction * span)
