"""The loop on every scale in turn, for all entrants of all images in one batch."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch.estimate.candidate import Entrant
from kmtorch.estimate.iteration import IterationState, Watch
from kmtorch.estimate.level import Level, Scale
from kmtorch.estimate.loop import Loop, alternate
from kmtorch.kernels.family import Start
from kmtorch.kernels.model import Kernel
from kmtorch.observe.observation import rows_of
from kmtorch.observe.scene import Scene
from kmtorch.select.trace import Comparison, Stop

# From a scene and kernels (B, n, h, h) at its scale, to their scores (B, n).
Scorer = Callable[[Scene, Tensor], Tensor]


class Estimate(NamedTuple):
    """The kernels of a batch, and how they were found."""

    kernel: Kernel
    relaxation: Tensor  # (B, 1, 1, 1): the prior's weight in the last round, over its nominal one
    history: Tensor  # (B, rounds, 2): relative changes of kernel and image; NaN once stopped
    comparisons: tuple[Comparison, ...]
    stop: Stop | None  # None if no loop has run


class CoarseToFine:
    """One run up the scales. An entrant joins the batch on the scale that suits its start.

    No entrant joins before the first.
    """

    kernel: Kernel  # with a row for each entrant, image and frame
    start: Kernel  # the first entrant's, before any fit

    def __init__(
        self,
        scene: Scene,
        loop: Loop,
        size: int,
        entrants: Sequence[Entrant],
        watch: Watch | None = None,
    ) -> None:
        self.scene, self.loop, self.scales = scene, loop, loop.schedule.scales(size)
        self.entrants = sorted(entrants, key=lambda one: loop.schedule.entry(one, self.scales))
        self.joined: list[Entrant] = []
        last = loop.schedule.last(scene.spectrum.bandwidth.detach(), self.scales)
        self.state = IterationState(loop.schedule, loop.latent, scene, last, watch)
        self.every = self.images = torch.arange(len(scene.sky), device=scene.sky.device)
        self.comparison = Comparison((entrants[0].name,))
        self.reached: Scale | None = None

    def advance(self, last: Scale) -> None:
        """Run the loop on every scale up to and including `last`."""
        schedule = self.loop.schedule
        if self.reached is None:
            first = schedule.entry(self.entrants[0], self.scales)
        else:
            first = self.reached.number + 1
        for scale in self.scales[first : last.number + 1]:
            if self.reached is not None:
                self.kernel = schedule.upsampled(self.kernel, self.reached, scale)
            due = [one for one in self.entrants if schedule.entry(one, self.scales) == scale.number]
            for entrant, state in zip(due, self._states(due, scale), strict=True):
                self._join(entrant, state, scale)
            if schedule.fits_on(scale):
                scene = self.scene.zoomed(scale.zoom)
                scene = scene if self.images is self.every else rows_of(scene, self.images)
                level = Level(scene, scale, self.loop.kernel, schedule.border)
                self.kernel = alternate(level, self.kernel, self.loop, self.state)
            self.reached = scale

    def select(self, score: Scorer) -> None:
        """Keep only each image's best entrant."""
        assert self.reached is not None
        zoom, count = self.reached.zoom, len(self.every)
        kernels = self.kernel.whole.detach().unflatten(0, (-1, count)).transpose(0, 1)
        columns = zip(score(self.scene.zoomed(zoom), kernels).T, self.joined, strict=True)
        scores = torch.stack([column - entrant.handicap for column, entrant in columns], 1)
        self.comparison = Comparison(tuple(one.name for one in self.joined), kernels, scores, zoom)
        rows = scores.argmax(1) * count + self.every
        self.state.keep(rows)
        self.kernel, self.images = self.kernel.rows(rows), self.every

    def finished(self) -> Estimate:
        """Run the remaining scales, and return the kernels on the finest."""
        self.advance(self.scales[-1])
        weight, last, converged = self.state.rows
        samples = self.scene.samples[self.images].repeat_interleave(self.kernel.frames, 0)
        kernel = self.loop.schedule.finished(self.kernel, samples)
        stop = Stop(tuple(scale.zoom for scale in self.scales), last, converged)
        history = torch.stack(self.state.history, 1)
        return Estimate(kernel, weight / self.loop.latent.weight, history, (self.comparison,), stop)

    def _states(self, entrants: list[Entrant], scale: Scale) -> Iterator[Tensor]:
        """Yield the entrants' first states. Kernels that are alike are imitated as one batch."""
        model, schedule, frames = self.loop.kernel, self.loop.schedule, self.scene.frames

        def kind(one: Entrant) -> object:
            return (one.zoom, one.kernels.shape) if isinstance(one.kernels, Tensor) else id(one)

        for _, group in itertools.groupby(entrants, kind):
            first, *_ = alike = list(group)
            if first.kernels is None:
                sigma = schedule.first_sigma(scale.full_size)
                start = Start(sigma, first.start, schedule.start_count, schedule.seed, scale.size)
                yield model.first(start, frames).repeat(frames.shape[:2].numel(), 1, 1)
            else:
                each: Any = [one.kernels for one in alike]
                given, zoom = torch.cat(each) if each[1:] else each[0], scale.zoom / first.zoom
                yield from model.imitation(given, scale.size, zoom, scale.fineness).chunk(len(each))

    def _join(self, entrant: Entrant, state: Tensor, scale: Scale) -> None:
        model, frames = self.loop.kernel, self.scene.frames
        sky = self.scene.sky.flatten(1).repeat_interleave(frames.shape[1], 0)
        halo, failed = torch.zeros_like(sky), torch.zeros_like(sky[:, 0], dtype=torch.bool)
        kernel = Kernel(model, state, halo, sky, failed, scale.size, frames.shape[1])
        if self.joined:
            self.kernel = self.kernel.joined(kernel)
            self.images = torch.cat([self.images, self.every])
            self.state.add(self.every, entrant.ground)
        else:
            self.start = self.kernel = kernel
        self.joined.append(entrant)


def estimate(
    scene: Scene,
    loop: Loop,
    size: int,
    entrants: Sequence[Entrant],
    score: Scorer,
    watch: Watch | None = None,
) -> Estimate:
    """Find every frame's kernel on a grid of `size`. A burst takes a single entrant."""
    run = CoarseToFine(scene, loop, size, entrants, watch)
    if len(entrants) > 1:
        side = math.sqrt(math.prod(scene.frames.shape[-2:]))
        run.advance(loop.schedule.comparison(run.scales, side))
        run.select(score)
    return run.finished()
