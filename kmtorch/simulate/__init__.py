"""Seeded scenes, blurs and noise. An `Instrument` takes a scene through all of them."""

from kmtorch.simulate.atmosphere import turbulence_kernels
from kmtorch.simulate.camera import add_noise, defocus_kernels, shake_kernels
from kmtorch.simulate.fields import varying_field
from kmtorch.simulate.instrument import Instrument
from kmtorch.simulate.scenes import spacecraft
from kmtorch.simulate.sets import write_set
from kmtorch.simulate.subjects import cells, dead_leaves, star_field, text_page

__all__ = [
    "Instrument",
    "add_noise",
    "cells",
    "dead_leaves",
    "defocus_kernels",
    "shake_kernels",
    "spacecraft",
    "star_field",
    "text_page",
    "turbulence_kernels",
    "varying_field",
    "write_set",
]
