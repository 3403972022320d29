"""The stage as a part."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.judge.diagnose import Rim, Sharpness, Structure
from kmtorch.judge.status import Status
from kmtorch.kernels.mixture import with_halo
from kmtorch.kernels.model import Kernel
from kmtorch.prepare.scene import Scene


class Verdict(NamedTuple):
    status: tuple[Status, ...]
    unchanged: Tensor  # (B,): the image is to come back as it was given


@dataclass(frozen=True)
class Judge:
    keep_sharp: bool = True  # sharp and structureless images come back unchanged
    structure: Structure = Structure()
    sharpness: Sharpness = Sharpness()
    rim: Rim = Rim()

    def __call__(self, scene: Scene, kernel: Kernel, flat: Tensor, streaks: bool) -> Verdict:
        """`flat` (B,) marks constant images; `streaks` says whether a kernel may hold false ones."""
        core = kernel.pixels.unflatten(0, (-1, kernel.frames))
        whole = with_halo(core, kernel.halo.view(-1, kernel.frames, 1, 1), kernel.size)
        bare = flat | self.structure.lacking(scene)
        sharp = self.sharpness(scene, core, streaks) if self.keep_sharp else torch.zeros_like(bare)
        flags = {
            Status.LOW_STRUCTURE: bare,
            Status.SHARP: sharp,
            Status.NON_FINITE: kernel.failed.view(-1, kernel.frames).any(1),
            Status.KERNEL_TRUNCATED: self.rim.reached(scene, whole),
            Status.OK: torch.ones_like(bare),
        }
        first = torch.stack(list(flags.values())).int().argmax(0).tolist()
        unchanged = flat | ((bare | sharp) & self.keep_sharp)
        return Verdict(tuple(list(flags)[index] for index in first), unchanged)
