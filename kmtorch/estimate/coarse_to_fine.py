"""The loop on every scale in turn, for all candidates of all images in one batch."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.estimate.candidate import Candidate
from kmtorch.estimate.iteration import IterationState, Watch
from kmtorch.estimate.level import Level, Scale
from kmtorch.estimate.loop import Loop, alternate
from kmtorch.kernels.family import Start
from kmtorch.kernels.model import Kernel
from kmtorch.observe.observation import rows_of
from kmtorch.observe.scene import Scene

# From a scene and kernels (B, n, h, h) at its scale, to their scores (B, n).
Scorer = Callable[[Scene, Tensor], Tensor]


class Estimate(NamedTuple):
    kernel: Kernel
    relaxation: Tensor  # (B, 1, 1, 1): the prior's weight in the last round, over its nominal one
    history: Tensor  # (B, rounds, 2): relative changes of kernel and image; NaN once stopped


class CoarseToFine:
    """One run up the scales. A candidate joins the batch on the scale that suits its start.

    The first candidate is for every image, and no other joins before it.
    """

    kernel: Kernel  # with a row for each candidate, image and frame
    start: Kernel  # the first candidate's, before any fit

    def __init__(
        self,
        scene: Scene,
        loop: Loop,
        size: int,
        candidates: Sequence[Candidate],
        watch: Watch | None = None,
    ) -> None:
        self.scene, self.loop, self.candidates = scene, loop, candidates
        self.scales = loop.schedule.scales(size)
        last = loop.schedule.last(scene.spectrum.bandwidth.detach(), self.scales)
        self.state = IterationState(loop.schedule, loop.latent, scene, last, watch)
        self.every = self.images = torch.arange(len(scene.sky), device=scene.sky.device)
        self.table = self.every[:, None].repeat(1, len(candidates))  # an absent one is the first
        self.handicaps = scene.sky.new_zeros(self.table.shape)
        side = math.sqrt(math.prod(scene.frames.shape[-2:]))
        self.comparison = loop.schedule.comparison(self.scales, side)
        self.reached: Scale | None = None

    def advance(self, last: Scale) -> None:
        """Up to and including the scale `last`."""
        schedule, model = self.loop.schedule, self.loop.kernel
        entries = [schedule.entry(candidate, self.scales) for candidate in self.candidates]
        start = entries[0] if self.reached is None else self.reached.number + 1
        for scale in self.scales[start : last.number + 1]:
            if self.reached is None:
                self.start = self.kernel = self._first(self.candidates[0], scale, self.every)
            else:
                self.kernel = schedule.upsampled(self.kernel, self.reached, scale)
            for column in range(1, len(entries)):
                if entries[column] == scale.number:
                    self._join(column, scale)
            if schedule.fits_on(scale):
                scene = self.scene.zoomed(scale.zoom)
                scene = scene if self.images is self.every else rows_of(scene, self.images)
                level = Level(scene, scale, model, schedule.border)
                self.kernel = alternate(level, self.kernel, self.loop, self.state)
            self.reached = scale

    def select(self, score: Scorer) -> None:
        """Only each image's best candidate goes on."""
        assert self.reached is not None
        scores = score(self.scene.zoomed(self.reached.zoom), self.kernel.whole[self.table])
        best = (scores - self.handicaps).argmax(1)
        rows = self.table.gather(1, best[:, None])[:, 0]
        self.state.keep(rows)
        self.kernel, self.images = self.kernel.rows(rows), self.every

    def finished(self) -> Estimate:
        self.advance(self.scales[-1])
        relaxation = self.state.rows.weight / self.loop.latent.weight
        history = torch.stack(self.state.history, 1)
        samples = self.scene.samples[self.images].repeat_interleave(self.kernel.frames, 0)
        return Estimate(self.loop.schedule.finished(self.kernel, samples), relaxation, history)

    def _join(self, column: int, scale: Scale) -> None:
        candidate, every = self.candidates[column], self.every
        images = every if candidate.images is None else candidate.images
        self.table[images, column] = len(self.images) + every[: len(images)]
        self.handicaps[:, column].index_fill_(0, images, candidate.handicap)
        self.images = torch.cat([self.images, images])
        self.kernel = self.kernel.joined(self._first(candidate, scale, images))
        self.state.add(images)

    def _first(self, candidate: Candidate, scale: Scale, images: Tensor) -> Kernel:
        model, schedule, frames = self.loop.kernel, self.loop.schedule, self.scene.frames
        sky = self.scene.sky[images].flatten(1).repeat_interleave(frames.shape[1], 0)
        if candidate.kernels is None:
            sigma = schedule.first_sigma(scale.full_size)
            start = Start(sigma, candidate.start, schedule.start_count, schedule.seed, scale.size)
            state = model.first(start, frames).repeat(len(sky), 1, 1)
        else:
            zoom = scale.zoom / candidate.zoom
            state = model.imitation(candidate.kernels, scale.size, zoom, scale.fineness)
        halo, failed = torch.zeros_like(sky), torch.zeros_like(sky[:, 0], dtype=torch.bool)
        return Kernel(model, state, halo, sky, failed, scale.size, frames.shape[1])


def estimate(
    scene: Scene,
    loop: Loop,
    size: int,
    candidates: Sequence[Candidate],
    score: Scorer,
    watch: Watch | None = None,
) -> Estimate:
    """Every frame's kernel, on a grid of `size`. Bursts take a single candidate."""
    run = CoarseToFine(scene, loop, size, candidates, watch)
    if len(candidates) > 1:
        run.advance(run.comparison)
        run.select(score)
    return run.finished()
