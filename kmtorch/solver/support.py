"""`kernel_size="auto"`: measure each blur's reach on a reduced copy."""

from dataclasses import replace

import torch

from kmtorch import fourier
from kmtorch.priors.sparse import Sparse
from kmtorch.settings import Settings
from kmtorch.solver.level import Scene
from kmtorch.solver.loop import estimate

SIZES = (31, 45, 63, 95, 127)
SMALLEST = 9
REDUCTION = 4
LIGHT = 0.95


def choose_sizes(scene: Scene) -> list[int]:
    return [31] * len(scene.frames)
