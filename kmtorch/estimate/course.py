"""The loop's bookkeeping: each image's weight, its history, when it stops, and who watches."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.estimate.level import Level, Round
from kmtorch.estimate.schedule import Schedule
from kmtorch.kernels.model import Kernel
from kmtorch.prepare.scene import Scene
from kmtorch.priors.problem import Latent, Prior

CHECK_EVERY = 4  # rounds between host synchronisations, when there is a tolerance


class Step(NamedTuple):
    """One round, as a callback sees it. For a single image the tensors have no dimension B."""

    level: int  # from 0 on the coarsest
    round: int  # from 0 on each level
    kernel: Tensor  # (B, h, h) on that level's grid, after the round; (T, h, h) for frames
    latent: Tensor  # (B, C, H, W) at that level's size, on a scale of about 0 to 1
    energy: Tensor  # (B,), the mean of (latent * kernel - blurred)² over the trusted pixels
    progress: float  # of these images' rounds, from 0 to 1
    images: tuple[int, ...]  # which of the call's images these are


Watch = Callable[[Step], object]


def _change(new: Tensor, old: Tensor) -> Tensor:
    squares = (ops.total(t * t).flatten(1).sum(1) for t in ((new - old).detach(), old.detach()))
    return (next(squares) / (next(squares) + 1e-30)).sqrt()


class Course:
    def __init__(
        self,
        schedule: Schedule,
        prior: Prior,
        scene: Scene,
        watch: Watch | None,
        tilt: tuple[float, float] | None,
    ) -> None:
        self.schedule, self.watch, self.tilt = schedule, watch, tilt
        first = prior.weight if schedule.weight is None else schedule.weight
        self.weight = (
            torch.full_like(scene.variance, first) if scene.weight is None else scene.weight
        )
        self.decay = prior.decay if schedule.decay is None else schedule.decay
        # (B, 2) a round: relative changes of the kernel and the image; NaN once stopped.
        self.history: list[Tensor] = []

    def rounds(self, level: Level) -> Iterator[Round]:
        schedule, rung = self.schedule, level.rung
        self.level, self.latent = level, level.blurred
        self.running = torch.ones_like(self.weight, dtype=torch.bool).flatten()
        for number in range(schedule.rounds):
            if self.history:
                lower = schedule.decayed(self.weight, self.decay)
                self.weight = lower.where(self.running.view_as(lower), self.weight)
            progress = (rung.number + number / schedule.rounds) / rung.levels
            weight = self.weight
            if self.tilt:
                weight = weight * (self.tilt[0] ** (1 - progress) * self.tilt[1] ** progress)
            from_blurred = schedule.from_blurred and not self.history
            self.step = Round(number, progress, schedule.ascent(progress), weight, from_blurred)
            yield self.step
            if schedule.tolerance and (number + 1) % CHECK_EVERY == 0 and not self.running.any():
                return

    def accept(self, old: Kernel, new: Kernel, latent: Latent) -> Kernel:
        """Record the round. An image that has stopped keeps its `old` kernel."""
        kernels = (k.pixels.unflatten(0, (-1, k.frames)) for k in (new, old))
        change = torch.stack([_change(*kernels), _change(latent.image, self.latent)])
        self.history.append(change.T.where(self.running[:, None], torch.nan))
        self.latent, ran = latent.image, self.running
        if self.schedule.tolerance:
            new = new.where(ran, old)
            self.running = ran & (change >= self.schedule.tolerance).any(0)
        if self.watch and ran.any():
            self.watch(self._report(new))
        return new

    def select(self, rows: Tensor) -> None:
        self.weight, self.history = self.weight[rows], [entry[rows] for entry in self.history]

    def _report(self, kernel: Kernel) -> Step:
        level, step = self.level, self.step
        residual = level.residual(self.latent, level.transfer(kernel))
        energy = (ops.total(residual * level.mask) / ops.total(level.mask).clamp_min(1)).flatten()
        # Copies, so that a watcher cannot disturb the loop.
        pixels = kernel.pixels.unflatten(0, (-1, kernel.frames)).clone()
        latent = self.latent[level.inside].clone()
        done = step.progress + 1 / (self.schedule.rounds * level.rung.levels)
        images = tuple(range(len(energy)))
        return Step(level.rung.number, step.number, pixels, latent, energy, min(done, 1.0), images)
