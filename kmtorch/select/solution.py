"""The blur that was selected for each image of a batch, and the verdict on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import Method
from kmtorch.estimate.coarse_to_fine import Estimate
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.model import Kernel
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.observe.scene import Scene
from kmtorch.restore.problem import Blur
from kmtorch.select.evidence import Evidence
from kmtorch.select.trace import Comparison, Stop
from kmtorch.select.verdict import Flags, Verdict

ALIKE = 0.35  # of their norm: channels whose kernels differ by less show no fringes


class Solution(NamedTuple):
    scene: Scene
    blur: Blur
    kernel: Tensor  # (B, T, h, h) or (B, T, C, h, h), with the part of the halo on the grid
    mixture: Mixture | None
    evidence: Evidence
    failed: Tensor  # (B,): the last fit met non-finite values
    history: Tensor
    comparisons: tuple[Comparison, ...]
    stop: Stop | None
    selected: Kernel  # on the grid that it was fitted on

    @classmethod
    def of(
        cls, scene: Scene, found: Estimate, method: Method, size: int, evidence: Evidence | None
    ) -> "Solution":
        """Put the kernels `found` on a grid of `size`, and gather their `evidence` if none is given."""
        frames = found.kernel.frames
        evidence = evidence or method.judge.evidence(
            scene, found.kernel.whole.unflatten(0, (-1, 1, frames))
        )
        kernel = found.kernel.on_grid(size)
        parts = kernel.pixels, kernel.halo[..., None], kernel.whole, kernel.failed
        core, halo, whole, failed = (part.unflatten(0, (-1, frames)) for part in parts)
        blur, mixture = Blur(core, halo, found.relaxation), method.kernel.mixture(kernel)
        return cls(scene, blur, whole, mixture, evidence, failed.any(1), *found[2:], found.kernel)

    @property
    def first(self) -> Tensor:
        """The kernel (B, h, h) of each image's first frame, as the mean over its channels."""
        kernel = self.kernel.detach()[:, 0]
        return kernel.mean(1) if kernel.ndim == 4 else kernel

    def rows(self, rows: Tensor) -> "Solution":
        """Return the blurs of these images, without the scene that they were found on."""
        own = rows_of(self._replace(scene=None), rows)  # type: ignore[arg-type]
        fields = self.blur.fields and [self.blur.fields[row] for row in rows.tolist()]
        return own._replace(blur=own.blur._replace(fields=fields))

    def with_channels(self, kernel: Kernel) -> "Solution":
        """Return it with `kernel`, which has a row for each image, frame and channel."""
        lead = (*self.kernel.shape[:2], -1)
        parts = kernel.pixels, kernel.halo[..., None], kernel.whole
        core, halo, whole = (part.unflatten(0, lead) for part in parts)
        mixture = kernel.model.mixture(kernel)
        return self._replace(
            blur=self.blur._replace(kernel=core, halo=halo),
            kernel=whole,
            mixture=mixture and mixture._shaped(*halo.shape[:3]),
        )

    def with_rival(self, name: str, leader: Tensor, rival: Tensor, lead: Tensor) -> "Solution":
        """Return it with one more comparison in its trace, of a richer model and the `leader`."""
        scores = torch.stack([torch.zeros_like(lead), lead], 1)
        comparison = Comparison((name,), torch.stack([leader, rival], 1), scores)
        return self._replace(comparisons=(*self.comparisons, comparison))

    def verdict(self, prepared: Prepared, method: Method, varies: Tensor | None) -> Verdict:
        """Judge each image. `varies` (B,) marks those whose one kernel is not enough."""
        flat = prepared.observation.stats.flat.flatten()
        fringed = torch.zeros_like(flat)
        field = fringed if self.blur.varying is None else self.blur.varying
        varies = fringed if varies is None else varies
        if self.kernel.ndim == 5:
            mean = self.kernel.mean(2, keepdim=True)
            spread = ops.total((self.kernel - mean).square()) / ops.total(mean.square())
            fringed = spread.flatten(1).amax(1) > ALIKE**2
        flags = Flags(flat, self.failed, varies, fringed, field)
        return method.judge(self.scene, self.first, self.evidence, flags)
