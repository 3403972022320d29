"""`kernel_size="auto"`: measure each blur's reach on a reduced copy."""

import torch

from kmtorch import fourier
from kmtorch.priors.problem import Prior
from kmtorch.settings import Settings
from kmtorch.solver.level import Scene
from kmtorch.solver.loop import estimate

SIZES = (31, 45, 63, 95, 127)  # few, so that images can still share a batch
SMALLEST = 9
PROBE = Settings(kernel_size=SIZES[0])
# The share of the light that the grid must hold. On a sky, the halo takes up the wings.
LIGHT, LIGHT_ON_SKY = 0.95, 0.8
MARGIN = 1.12


def choose_sizes(scene: Scene, prior: Prior) -> list[int]:
    rows, columns = scene.frames.shape[-2:]
    side, size = min(rows, columns), SIZES[0]
    allowed = [candidate for candidate in SIZES if 2 * candidate <= side]
    if len(allowed) < 2:
        return [min(size, max(SMALLEST, side // 2 | 1))] * len(scene.frames)
    # A probe that sees further than the image can support only invents streaks.
    reduction = min(max(side / (4 * size), 1.5), 4)
    shape = round(rows / reduction), round(columns / reduction)
    small = Scene(
        fourier.resize(scene.frames.mean(2, keepdim=True), shape),
        fourier.resize(scene.trust, shape, "bilinear"),
        scene.variance / reduction**2,
        scene.sky,
    )
    kernel = estimate(small, prior, PROBE).model.kernel()
    kernel = kernel.unflatten(0, (len(scene.frames), -1)).mean(1)
    radii = torch.arange(size // 2 + 1, device=kernel.device)
    distance = (torch.arange(size, device=kernel.device) - size // 2).abs()
    inside = distance.maximum(distance[:, None]) <= radii[:, None, None]
    held = (kernel[:, None] * inside).sum((2, 3))
    wanted = LIGHT + (LIGHT_ON_SKY - LIGHT) * scene.sky.flatten(1)
    reach = ((2 * (held < wanted).sum(1) + 1) * reduction * MARGIN).tolist()
    return [next((s for s in allowed if s >= needed), allowed[-1]) for needed in reach]
