"""What wraps the loop: the first kernel, the contest between starts, and the levels."""

import torch
from torch import Tensor

from kmtorch.estimate.course import Course, Step, Watch
from kmtorch.estimate.level import Level, Rung
from kmtorch.estimate.loop import Loop, alternate
from kmtorch.kernels.family import Start
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.model import Kernel
from kmtorch.prepare.observed import rows_of
from kmtorch.prepare.scene import Scene


class Climb:
    """One run up the levels."""

    def __init__(
        self,
        scene: Scene,
        loop: Loop,
        watch: Watch | None = None,
        tilt: tuple[float, float] | None = None,
    ) -> None:
        """`tilt` multiplies the prior's weight: at the outset, and at the end."""
        self.scene, self.loop = scene, loop
        self.course = Course(loop.schedule, loop.latent, scene, watch, tilt)
        self.below: Rung | None = None

    def first(self, rung: Rung, starts: int = 1) -> Kernel:
        """For a scene that holds each image `starts` times."""
        frames, schedule = self.scene.frames, self.loop.schedule
        sigma = schedule.first_sigma(rung.full_size)
        wanted = (Start(sigma, number, starts, schedule.seed) for number in range(starts))
        states = torch.stack([self.loop.kernel.first(start, rung.size, frames) for start in wanted])
        states = states.repeat(len(frames) // starts, 1, 1).repeat_interleave(frames.shape[1], 0)
        return self._kernel(states, rung)

    def imitation(self, rung: Rung, given: Tensor | Mixture, zoom: float) -> Kernel:
        """A first kernel like the `given` ones, which are at `zoom`."""
        return self._kernel(
            self.loop.kernel.imitation(given, rung.size, rung.zoom / zoom, rung.ascent), rung
        )

    def through(self, rungs: list[Rung], kernel: Kernel) -> Kernel:
        """`kernel` is on the last rung that was climbed, or else on the first of these."""
        loop, schedule = self.loop, self.loop.schedule
        for rung in rungs:
            kernel = schedule.raised(kernel, self.below, rung) if self.below else kernel
            if schedule.fits_on(rung):
                level = Level(self.scene, rung, loop.kernel, schedule.border)
                kernel = alternate(level, kernel, loop, self.course)
            self.below = rung
        return kernel

    def from_starts(self, rungs: list[Rung]) -> Kernel:
        """From the bottom, where the schedule's starts compete."""
        starts = self.loop.schedule.contest()
        coarse = sum(rung.zoom < starts.zoom for rung in rungs)
        if starts.count == 1 or not coarse or self.scene.frames.shape[1] > 1:
            return self.through(rungs, self.first(rungs[0]))
        return self.through(rungs[coarse:], self._contest(rungs[:coarse]))

    def _contest(self, rungs: list[Rung]) -> Kernel:
        """Each image's best start after `rungs`. A watcher is shown that one's rounds afterwards."""
        starts, images, watch = (
            self.loop.schedule.contest(),
            len(self.scene.frames),
            self.course.watch,
        )
        seen: list[Step] = []
        copies = rows_of(
            self.scene,
            torch.arange(images * starts.count, device=self.scene.sky.device) // starts.count,
        )
        race = Climb(copies, self.loop, seen.append if watch else None)
        kernel, course = race.through(rungs, race.first(rungs[0], starts.count)), race.course
        best = starts.cost(course.level, kernel, course.step.progress).view(images, -1).argmin(1)
        rows = best + starts.count * torch.arange(images, device=best.device)
        course.select(rows)
        self.course, self.below, course.watch = course, race.below, watch
        for step in seen:
            assert watch is not None
            own = step._replace(kernel=step.kernel[rows], latent=step.latent[rows])
            watch(own._replace(energy=step.energy[rows], images=step.images[:images]))
        return kernel.rows(rows)

    def _kernel(self, state: Tensor, rung: Rung) -> Kernel:
        frames = self.scene.frames.shape[1]
        sky = self.scene.sky.flatten(1).repeat_interleave(frames, 0)
        halo, failed = torch.zeros_like(sky), torch.zeros_like(sky[:, 0], dtype=torch.bool)
        return Kernel(self.loop.kernel, state, halo, sky, failed, rung.size, frames)
