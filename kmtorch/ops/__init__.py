"""Numerics: tensor helpers, the blur as a linear operator, and devices."""

from kmtorch.ops.differences import energy, gradient, gradient_adjoint
from kmtorch.ops.linalg import cholesky_solve
from kmtorch.ops.padding import Shape, canvas, centred_on, extend, good_length, pad, spans
from kmtorch.ops.precision import full_precision, matmul
from kmtorch.ops.recomputing import recomputed, recomputing
from kmtorch.ops.reductions import average, dot, total
from kmtorch.ops.resizing import resize
from kmtorch.ops.tables import table
from kmtorch.ops.windows import (
    block_mean,
    channel_mean,
    frame_mean,
    gaussian,
    median,
    peak,
    smooth,
    taper,
    window_maximum,
    window_mean,
)

__all__ = [
    "Shape",
    "average",
    "block_mean",
    "canvas",
    "centred_on",
    "channel_mean",
    "cholesky_solve",
    "dot",
    "energy",
    "extend",
    "frame_mean",
    "full_precision",
    "gaussian",
    "good_length",
    "gradient",
    "gradient_adjoint",
    "matmul",
    "median",
    "pad",
    "peak",
    "recomputed",
    "recomputing",
    "resize",
    "smooth",
    "spans",
    "table",
    "taper",
    "total",
    "window_maximum",
    "window_mean",
]
