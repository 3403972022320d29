"""The loop's bookkeeping: each row's weight, its history, when it stops, and who watches."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.estimate.level import Level, Round
from kmtorch.estimate.schedule import Schedule
from kmtorch.kernels.model import Kernel
from kmtorch.observe.observation import rows_of
from kmtorch.observe.scene import Scene
from kmtorch.priors.ground import Ground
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


class _Rows(NamedTuple):
    """What each row has of its own, as (R, 1, 1, 1) for the R entrants of all images."""

    weight: Tensor  # of the image prior, after its decay
    last: Tensor  # the number of its image's working scale
    converged: Tensor  # the tolerance ended its last scale


def _change(new: Tensor, old: Tensor) -> Tensor:
    axes, old = tuple(range(1, old.ndim)), old.detach()
    step, size = (torch.linalg.vector_norm(t, dim=axes) for t in (new.detach() - old, old))
    return step / (size + 1e-15)


class IterationState:
    """The state of the loop's rows. The history and a watcher show the first row of each image."""

    def __init__(
        self, schedule: Schedule, prior: Prior, scene: Scene, last: Tensor, watch: Watch | None
    ) -> None:
        self.schedule, self.prior, self.watch, self.images = schedule, prior, watch, len(scene.sky)
        first = prior.weight if schedule.weight is None else schedule.weight
        weight = torch.full_like(scene.variance, first) if scene.weight is None else scene.weight
        self.rows = _Rows(weight, last, torch.zeros_like(last, dtype=torch.bool))
        self.ground: Ground | None = None
        self.decay = prior.decay if schedule.decay is None else schedule.decay
        # (B, 2) a round: relative changes of the kernel and the image; NaN once stopped.
        self.history: list[Tensor] = []

    def add(self, images: Tensor, ground: Ground | None) -> None:
        """Add a row for each of these images, which may be pulled towards their `ground`."""
        if ground or self.ground:
            old = self.ground or Ground(*[torch.zeros_like(self.rows.weight)] * 2)
            new = ground or Ground(*[torch.zeros_like(old.pull[images])] * 2)
            self.ground = Ground(*map(torch.cat, zip(old, new, strict=True)))
        self.rows = _Rows(*(torch.cat([part, part[images]]) for part in self.rows))

    def keep(self, rows: Tensor) -> None:
        """Keep only these rows, which are one for each image."""
        self.rows = rows_of(self.rows, rows)
        self.ground = self.ground and rows_of(self.ground, rows)

    def rounds(self, level: Level) -> Iterator[Round]:
        schedule, scale = self.schedule, level.scale
        self.level, self.latent = level, level.blurred
        self.running = (self.rows.last >= scale.number).flatten()
        for number in range(schedule.rounds):
            weight, last, _ = self.rows
            if self.history and self.decay != 1:
                lower = schedule.decayed(weight, self.decay)
                weight = lower.where(self.running.view_as(lower), weight)
                self.rows = self.rows._replace(weight=weight)
            progress = (scale.number + number / schedule.rounds) / scale.levels
            own = progress * scale.levels / (last + 1)
            weight = weight * self.prior._annealing(own)
            from_blurred = schedule.from_blurred and not self.history
            self.step = Round(
                number, progress, schedule.fineness(progress), weight, from_blurred, self.ground
            )
            yield self.step
            if schedule.tolerance and (number + 1) % CHECK_EVERY == 0 and not self.running.any():
                return

    def accept(self, old: Kernel, new: Kernel, latent: Latent) -> Kernel:
        """Record the round. A row that has stopped keeps its `old` kernel."""
        # Only a tolerance needs the changes of the rows that are not shown.
        count = len(self.running) if self.schedule.tolerance else self.images
        kernels = (k.pixels.reshape(len(self.running), -1)[:count] for k in (new, old))
        change = torch.stack(
            [_change(*kernels), _change(latent.image[:count], self.latent[:count])]
        )
        self.latent, ran = latent.image, self.running
        self.history.append(change.T.where(ran[:count, None], torch.nan)[: self.images])
        new = new.where(ran, old)
        if self.schedule.tolerance:
            self.running = ran & (change >= self.schedule.tolerance).any(0)
            ended = (~self.running).where(ran, self.rows.converged.flatten())
            self.rows = self.rows._replace(converged=ended.view_as(self.rows.last))
        if self.watch and ran[: self.images].any():
            self.watch(self._report(new))
        return new

    def _report(self, kernel: Kernel) -> Step:
        level, step = self.level, self.step
        residual = level.residual(self.latent, kernel)
        energy = (ops.total(residual * level.mask) / ops.total(level.mask).clamp_min(1)).flatten()
        pixels = kernel.pixels.unflatten(0, (-1, kernel.frames))
        # Copies, so that a watcher cannot disturb the loop.
        pixels, latent, energy = (
            part[: self.images].clone() for part in (pixels, self.latent[level.inside], energy)
        )
        done = min(1.0, step.progress + 1 / (self.schedule.rounds * level.scale.levels))
        images = tuple(range(self.images))
        return Step(level.scale.number, step.number, pixels, latent, energy, done, images)
