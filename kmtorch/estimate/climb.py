"""What wraps the loop: the first kernel, the contest between starts, and the levels."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.estimate.course import Course, Step, Watch
from kmtorch.estimate.level import Level, Rung
from kmtorch.estimate.loop import Loop, alternate
from kmtorch.kernels.family import Start
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.model import Kernel
from kmtorch.prepare.scene import Scene


class Estimate(NamedTuple):
    kernel: Kernel
    relaxation: Tensor  # (B, 1, 1, 1): the prior's weight in the last round, over its nominal one
    history: Tensor  # (B, rounds, 2): relative changes of kernel and image; NaN once stopped


def _kernel(loop: Loop, state: Tensor, scene: Scene, rung: Rung) -> Kernel:
    frames = scene.frames.shape[1]
    sky = scene.sky.flatten(1).repeat_interleave(frames, 0)
    return Kernel(loop.kernel, state, torch.zeros_like(sky), sky, sky[:, 0] < 0, rung.size, frames)


def _first(scene: Scene, rung: Rung, loop: Loop, starts: int) -> Kernel:
    """`scene` holds each image `starts` times."""
    sigma, seed = loop.schedule.first_sigma(rung.full_size), loop.schedule.seed
    wanted = (Start(sigma, number, starts, seed) for number in range(starts))
    states = torch.stack([loop.kernel.first(start, rung.size, scene.frames) for start in wanted])
    states = states.repeat(len(scene.frames) // starts, 1, 1)
    return _kernel(loop, states.repeat_interleave(scene.frames.shape[1], 0), scene, rung)


def _climb(scene: Scene, kernel: Kernel, rungs: list[Rung], loop: Loop, course: Course) -> Kernel:
    """`kernel` is on the first rung, or on the last that `course` has seen."""
    below = course.level.rung if course.history else None
    for rung in rungs:
        kernel = loop.schedule.raised(kernel, below, rung) if below else kernel
        if loop.schedule.fits_on(rung):
            level = Level(scene, rung, loop.kernel, loop.schedule.border)
            kernel = alternate(level, kernel, loop, course)
        below = rung
    return kernel


def _contest(
    scene: Scene, rungs: list[Rung], loop: Loop, watch: Watch | None
) -> tuple[Kernel, Course]:
    """Each image's best start after `rungs`. A watcher is shown that one's rounds afterwards."""
    starts, images = loop.schedule.contest(), len(scene.frames)
    copies = Scene(*(part.repeat_interleave(starts.count, 0) for part in scene))
    seen: list[Step] = []
    course = Course(loop.schedule, loop.latent, copies.variance, seen.append if watch else None)
    kernel = _climb(copies, _first(copies, rungs[0], loop, starts.count), rungs, loop, course)
    best = starts.cost(course.level, kernel, course.step.progress).view(images, -1).argmin(1)
    rows = best + starts.count * torch.arange(images, device=best.device)
    course.select(rows)
    course.watch = watch
    for step in seen:
        assert watch is not None
        pixels, latent, energy = step.kernel[rows], step.latent[rows], step.energy[rows]
        watch(
            step._replace(kernel=pixels, latent=latent, energy=energy, images=step.images[:images])
        )
    return kernel.rows(rows), course


def estimate(
    scene: Scene,
    loop: Loop,
    size: int,
    guess: Tensor | Mixture | None = None,
    watch: Watch | None = None,
) -> Estimate:
    """Fit every frame's kernel on a grid of `size`. A `guess` has one kernel for each."""
    schedule, starts = loop.schedule, loop.schedule.contest()
    rungs, course = schedule.rungs(size), Course(schedule, loop.latent, scene.variance, watch)
    coarse = sum(rung.zoom < starts.zoom for rung in rungs)
    if guess is not None:
        rungs = schedule.after_guess(rungs)
        state = loop.kernel.imitation(guess, rungs[0].size, rungs[0].zoom)
        kernel = _kernel(loop, state, scene, rungs[0])
    elif starts.count > 1 and coarse and scene.frames.shape[1] == 1:
        kernel, course = _contest(scene, rungs[:coarse], loop, watch)
        rungs = rungs[coarse:]
    else:
        kernel = _first(scene, rungs[0], loop, 1)
    kernel = schedule.finished(_climb(scene, kernel, rungs, loop, course))
    return Estimate(kernel, course.weight / loop.latent.weight, torch.stack(course.history, 1))
