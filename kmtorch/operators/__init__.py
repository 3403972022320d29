"""The blur as a linear operator. The loop, the last pass and the layers all use it."""

from kmtorch.operators.convolution import Convolution
from kmtorch.operators.patchwise import Patchwise

__all__ = ["Convolution", "Patchwise"]
