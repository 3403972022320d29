"""The size of the kernel's grid: given, or measured on a reduced copy."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch import constants, ops
from kmtorch.constants import Count, Odd, Positive, Share, Steps, Weight
from kmtorch.estimate.loop import Loop
from kmtorch.estimate.search import Hints, Search, estimate
from kmtorch.evidence.criterion import evidence
from kmtorch.evidence.spectrum import SpectrumModel
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.mixture import Mixture
from kmtorch.prepare.observed import rows_of
from kmtorch.prepare.scene import Scene
from kmtorch.priors.problem import Prior

Guess = Tensor | Mixture | None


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

    def sizes(
        self, scene: Scene, prior: Prior, search: Search | None, guess: Guess, hints: Hints
    ) -> tuple[list[int], Hints]:
        """Each image's; and `hints`, with any kernels that were found on the way."""
        return [self.size] * len(scene.frames), hints

    def instead(self, size: int, scene: Scene) -> int | None:
        """Another size to try, where the result of `size` is in doubt."""
        return None


@dataclass(frozen=True)
class Retry:
    """A probe that explains little may have missed a long trail, which a smaller copy shows."""

    poor: Weight = 0.7  # of the spectrum's misfit is left by the first probe
    good: Weight = 0.6  # and at most this by the second, for it to count
    zoom: Share = 0.6
    size: Odd = 31
    attempts: Steps = 3  # from other seeds: such a trail unfolds only from some
    least_side: Count = 96  # px, of that copy
    spectrum: SpectrumModel = SpectrumModel()

    def __call__(self, scene: Scene, kernel: Tensor, loop: Loop, search: Search | None) -> Tensor:
        """`kernel` (B, h, h), or a better one on its grid."""
        if scene.frames.shape[1] > 1 or min(scene.frames.shape[-2:]) * self.zoom < self.least_side:
            return kernel
        poor = (self._left(scene, kernel) > self.poor).tolist()
        rows, kernel = [row for row, flag in enumerate(poor) if flag], kernel.clone()
        side = round(self.size / self.zoom) | 1
        for attempt in range(self.attempts):
            if not rows:
                break
            small = rows_of(scene, rows).zoomed(self.zoom)
            seeded = constants.replaced(loop, "schedule.seed", loop.schedule.seed + attempt)
            second = estimate(small, seeded, self.size, search).kernel.pixels
            good = self._left(small, second) < self.good
            second = on_grid(ops.resize(second, (side, side), "bilinear"), kernel.shape[-1])
            kernel[rows] = (second / ops.total(second)).where(good[:, None, None], kernel[rows])
            rows = [row for row, done in zip(rows, good.tolist(), strict=True) if not done]
        return kernel

    def _left(self, scene: Scene, kernel: Tensor) -> Tensor:
        return self.spectrum.left(evidence(scene, kernel.shape[-1]).periodogram, kernel)


@dataclass(frozen=True, kw_only=True)
class MeasuredSupport(Support):
    """The smallest of `choices` that holds the light of a probe's kernel, whose grid is `size`."""

    probe: Loop
    size: Odd = 41
    choices: tuple[Odd, ...] = (31, 45, 63, 95, 127, 159)  # few, so that images can share a batch
    least: Odd = 9  # for images too small for any of those
    sight: Share = 0.27  # of the image's side; a probe that sees further only invents streaks
    light: Share = 0.96
    light_on_sky: Share = 0.8  # there, the halo takes up the wings
    margin: Positive = 1.2
    retry: Retry | None = Retry()
    # Text and fine texture mislead a reduced copy. The first of these that fits is then tried too.
    second: tuple[Odd, ...] | None = (95, 63)

    @property
    def smallest(self) -> int:
        return self.least

    @property
    def largest(self) -> int:
        return max(self.choices)

    def sizes(
        self, scene: Scene, prior: Prior, search: Search | None, guess: Guess, hints: Hints
    ) -> tuple[list[int], Hints]:
        side = min(scene.frames.shape[-2:])
        allowed = sorted(choice for choice in self.choices if 2 * choice <= side)
        if len(allowed) < 2:
            size = min(min(self.choices), max(self.least, side // 2 | 1))
            return [size] * len(scene.frames), hints
        if guess is None:
            zoom = self.size / min(max(self.sight * side, allowed[1]), self.largest)
            small = scene._replace(frames=scene.frames.mean(2, keepdim=True)).zoomed(zoom)
            probe = replace(self.probe, latent=prior) if prior.points else self.probe
            kernel = estimate(small, probe, self.size, search).kernel.pixels
            if self.retry and search:
                kernel = self.retry(small, kernel, probe, search)
            hints = hints._replace(probe=kernel, probe_zoom=zoom)
        else:
            kernel, zoom = guess.render() if isinstance(guess, Mixture) else guess, 1.0
        reach = self._reach(kernel, scene) / zoom
        if hints.streaks is not None:
            reach = reach.where(
                ops.total(hints.streaks).flatten() == 0, self._reach(hints.streaks, scene)
            )
        return [next((s for s in allowed if s >= r), allowed[-1]) for r in reach.tolist()], hints

    def instead(self, size: int, scene: Scene) -> int | None:
        others = (
            s for s in self.second or () if s != size and 4 * s <= min(scene.frames.shape[-2:])
        )
        return next(others, None)

    def _reach(self, kernel: Tensor, scene: Scene) -> Tensor:
        """The side (B,) of the square about the centre that holds the light, with a margin."""
        kernel, size = kernel.unflatten(0, (len(scene.frames), -1)).mean(1), kernel.shape[-1]
        radii = torch.arange(size // 2 + 1, device=kernel.device)
        distance = (torch.arange(size, device=kernel.device) - size // 2).abs()
        inside = distance.maximum(distance[:, None]) <= radii[:, None, None]
        held = (kernel[:, None] * inside).sum((2, 3))
        # A night scene has a sky too, but its lights are no halo.
        sky = (scene.sky * ~scene.glare).flatten(1)
        wanted = self.light + (self.light_on_sky - self.light) * sky
        return (2 * (held < wanted).sum(1) + 1) * self.margin
