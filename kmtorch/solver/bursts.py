"""A burst's result with an entry for every frame, also for those that were left out."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.kernels.mixture import with_impulses
from kmtorch.solver.result import Result


def for_all_frames(result: Result, solved: list[int], count: int) -> Result:
    """`result` is that of the frames `solved`. The others get a kernel of one pixel, and no shift."""
    if len(solved) == count:
        return result
    places = {frame: place for place, frame in enumerate(solved)}
    index = torch.tensor(
        [places.get(frame, -1) for frame in range(count)], device=result.kernel.device
    )
    unused, middle = index < 0, result.kernel.shape[-1] // 2
    kernel: Tensor = result.kernel[index] * ~unused[:, None, None]
    kernel[:, middle, middle] += unused
    mixture = result.mixture
    if mixture:
        rows = index[:, None]
        mixture = with_impulses(mixture[rows], unused)[:, 0]  # type: ignore[index]
    return replace(
        result, kernel=kernel, mixture=mixture, shifts=result.shifts[index] * ~unused[:, None]
    )
