"""Tensor helpers that know nothing of deblurring."""

from kmtorch.ops.differences import energy, gradient, gradient_adjoint
from kmtorch.ops.padding import Shape, canvas, extend, good_length, pad, spans
from kmtorch.ops.rounding import Factor, average, dot, raised, total
from kmtorch.ops.windows import (
    block_mean,
    channel_mean,
    frame_mean,
    gaussian,
    resize,
    smooth,
    window_maximum,
    window_mean,
)

__all__ = [
    "Factor",
    "Shape",
    "average",
    "block_mean",
    "canvas",
    "channel_mean",
    "dot",
    "energy",
    "extend",
    "frame_mean",
    "gaussian",
    "good_length",
    "gradient",
    "gradient_adjoint",
    "pad",
    "raised",
    "resize",
    "smooth",
    "spans",
    "total",
    "window_maximum",
    "window_mean",
]
