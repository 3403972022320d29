"""Seeded scenes, blurs and noise. Blur with `kmtorch.blur`, then `add_noise`."""

from kmtorch.simulate.atmosphere import turbulence_kernels
from kmtorch.simulate.camera import add_noise, defocus_kernels, shake_kernels
from kmtorch.simulate.fields import varying_field
from kmtorch.simulate.scenes import spacecraft
from kmtorch.simulate.sets import write_set

__all__ = [
    "add_noise",
    "defocus_kernels",
    "shake_kernels",
    "spacecraft",
    "turbulence_kernels",
    "varying_field",
    "write_set",
]
