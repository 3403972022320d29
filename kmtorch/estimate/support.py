"""The size of the kernel's grid: given, or measured on a reduced copy."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Odd, Positive, Share
from kmtorch.estimate.climb import estimate
from kmtorch.estimate.loop import Loop
from kmtorch.kernels.mixture import Mixture
from kmtorch.prepare.scene import Scene
from kmtorch.priors.problem import Prior


@dataclass(frozen=True)
class Support:
    """One size for every image."""

    size: Odd = 31  # the paper's h

    @property
    def smallest(self) -> int:
        return self.size

    @property
    def largest(self) -> int:
        return self.size

    def sizes(self, scene: Scene, prior: Prior, guess: Tensor | Mixture | None) -> list[int]:
        return [self.size] * len(scene.frames)


@dataclass(frozen=True, kw_only=True)
class MeasuredSupport(Support):
    """The smallest of `choices` that holds the light of a probe's kernel, whose grid is `size`."""

    probe: Loop
    choices: tuple[Odd, ...] = (31, 45, 63, 95, 127)  # few, so that images can still share a batch
    least: Odd = 9  # for images too small for any of those
    light: Share = 0.95
    light_on_sky: Share = 0.8  # there, the halo takes up the wings
    margin: Positive = 1.12

    @property
    def smallest(self) -> int:
        return self.least

    @property
    def largest(self) -> int:
        return max(self.choices)

    def sizes(self, scene: Scene, prior: Prior, guess: Tensor | Mixture | None) -> list[int]:
        side = min(scene.frames.shape[-2:])
        allowed = sorted(choice for choice in self.choices if 2 * choice <= side)
        if len(allowed) < 2:
            return [min(min(self.choices), max(self.least, side // 2 | 1))] * len(scene.frames)
        if guess is None:
            kernel, reduction = self._probed(scene, prior)
        else:
            kernel, reduction = guess.render() if isinstance(guess, Mixture) else guess, 1.0
        kernel, size = kernel.unflatten(0, (len(scene.frames), -1)).mean(1), kernel.shape[-1]
        radii = torch.arange(size // 2 + 1, device=kernel.device)
        distance = (torch.arange(size, device=kernel.device) - size // 2).abs()
        inside = distance.maximum(distance[:, None]) <= radii[:, None, None]
        held = (kernel[:, None] * inside).sum((2, 3))
        wanted = self.light + (self.light_on_sky - self.light) * scene.sky.flatten(1)
        reach = ((2 * (held < wanted).sum(1) + 1) * reduction * self.margin).tolist()
        return [next((s for s in allowed if s >= needed), allowed[-1]) for needed in reach]

    def _probed(self, scene: Scene, prior: Prior) -> tuple[Tensor, float]:
        """Kernels of a reduced copy, and by how much it is reduced."""
        rows, columns = scene.frames.shape[-2:]
        # A probe that sees further than the image can support only invents streaks.
        reduction = min(max(min(rows, columns) / (4 * self.size), 1.5), 4)
        shape = round(rows / reduction), round(columns / reduction)
        small = Scene(
            ops.resize(scene.frames.mean(2, keepdim=True), shape),
            ops.resize(scene.trust, shape, "bilinear"),
            scene.variance / reduction**2,
            scene.sky,
        )
        probe = replace(self.probe, latent=prior) if prior.points else self.probe
        return estimate(small, probe, self.size).kernel.pixels, reduction
