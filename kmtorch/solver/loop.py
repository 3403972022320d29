"""The alternating loop: a latent step and a kernel step, coarse to fine."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.kernels.free import FreeModel
from kmtorch.kernels.gaussians import render
from kmtorch.kernels.mixture_model import MixtureModel, first_parameters
from kmtorch.kernels.model import KernelModel
from kmtorch.optim import Outcome
from kmtorch.priors.problem import Latent, LatentProblem, Prior
from kmtorch.priors.sparse import Sparse
from kmtorch.settings import Settings
from kmtorch.solver.level import Level, Scene, grid_size, zooms

CONTEST_ZOOM = 0.36  # the starts are compared on the last level below this
EDGE_PRICE = 3e-4  # in that comparison, against the squared residual
REWEIGH_EVERY = 3  # rounds; the residual's spectrum changes slowly
CHECK_EVERY = 4  # rounds between host synchronisations, when there is a tolerance
LEAST_WEIGHT = 6e-4  # ends the decay in a pyramid, as in Pan et al.


class Estimate(NamedTuple):
    model: KernelModel
    weight: Tensor  # (B, 1, 1, 1), the prior's in each image's last round
    failed: Tensor  # (B,): the last kernel step met non-finite values
    history: Tensor  # (B, rounds, 2): relative changes of kernel and image; NaN once stopped


def _first_model(scene: Scene, scales: list[float], starts: int, settings: Settings) -> KernelModel:
    images, frames = len(scene.frames) // starts, scene.frames.shape[1]
    size = grid_size(int(settings.kernel_size), scales[0])
    family = settings.family if settings.kernel_model == "mixture" else "full"
    first = torch.stack([first_parameters(settings, family, s, len(scales)) for s in range(starts)])
    first = first.to(scene.frames).repeat(images, 1, 1).repeat_interleave(frames, 0)
    sky = scene.sky.flatten(1).repeat_interleave(frames, 0)
    if settings.kernel_model == "free":
        return FreeModel(render(first, size), sky, frames, settings)
    return MixtureModel(first, size, sky, frames, settings)


def _change(new: Tensor, old: Tensor) -> Tensor:
    squares = (fourier.total(t * t).flatten(1).sum(1) for t in ((new - old).detach(), old.detach()))
    return (next(squares) / (next(squares) + 1e-30)).sqrt()


def _pose(
    level: Level, model: KernelModel, weight: Tensor, progress: float
) -> tuple[LatentProblem, Tensor]:
    kernel = model.kernel().unflatten(0, (-1, model.frames))
    transfer = level.transfer(kernel, model.halo.view(-1, model.frames, 1, 1))
    return level.problem(kernel, transfer, weight, progress), transfer


def _cost(level: Level, model: KernelModel, progress: float) -> Tensor:
    """How well few edges explain the data under each kernel: the blind criterion between starts."""
    weight = torch.full_like(level.variance, Sparse.weight)
    problem, transfer = _pose(level, model, weight, progress)
    image, edges = Sparse(level.settings.latent_steps)(problem)
    assert edges is not None
    image = problem.solve(gradients=edges, gradient_weight=1.0)
    blurred = fourier.Factor(transfer[:, 0]).times(fourier.forward(image))
    residual = fourier.channel_mean(
        (fourier.inverse(blurred, level.shape) - level.blurred).square()
    )
    return fourier.total((residual + EDGE_PRICE * fourier.energy(edges).sign()) * level.mask)


def estimate(scene: Scene, prior: Prior, settings: Settings) -> Estimate:
    """Fit every frame's kernel. With `SmoothSettings`, the result is differentiable in the scene."""
    scales = zooms(settings)
    images, frames = scene.frames.shape[:2]
    contest = sum(zoom < CONTEST_ZOOM for zoom in scales)
    starts = settings.starts if contest and frames == 1 else 1
    original = scene
    if starts > 1:
        scene = Scene(*(part.repeat_interleave(starts, 0) for part in scene))
    model = _first_model(scene, scales, starts, settings)
    first_weight = prior.weight if settings.latent_weight is None else settings.latent_weight
    decay = prior.decay if settings.decay is None else settings.decay
    weight = first_weight * torch.ones_like(scene.variance)
    history: list[Tensor] = []

    for index, zoom in enumerate(scales):
        if index:
            model.centre(scales[index - 1] if zoom == 1 else None)
            size = grid_size(int(settings.kernel_size), zoom)
            model.enlarge(zoom / scales[index - 1], size, index / (len(scales) - 1))
            if zoom == 1 and settings.skip_finest:
                break
        level = Level(scene, zoom, settings)
        running = torch.ones_like(weight, dtype=torch.bool).flatten()
        previous = level.blurred
        for turn in range(settings.rounds):
            progress = (index + turn / settings.rounds) / len(scales)
            if history:
                lower = weight / decay
                lower = lower.clamp_min(LEAST_WEIGHT) if settings.pyramid and decay > 1 else lower
                weight = lower.where(running.view_as(weight), weight)
            problem, transfer = _pose(level, model, weight, progress)
            latent = Latent(level.blurred) if settings.exact and not history else prior(problem)
            if prior._fits_intensities:
                energy = level.intensity_energy(latent.image)
            else:
                energy = level.edge_energy(latent, transfer, problem, turn % REWEIGH_EVERY == 0)
            energy.add_ridge(settings.kernel_weight)
            before = model.state, model.halo
            outcome = model.fit(energy, progress)

            kernel = model.kernel().view_as(problem.kernel)
            change = torch.stack([_change(kernel, problem.kernel), _change(latent.image, previous)])
            history.append(change.T.where(running[:, None], torch.nan))
            previous = latent.image
            if settings.tolerance:
                rows = running.repeat_interleave(frames)
                model.state = model.state.where(rows[:, None, None], before[0])
                model.halo = model.halo.where(rows[:, None], before[1])
                running = running & (change >= settings.tolerance).any(0)
                if turn % CHECK_EVERY == CHECK_EVERY - 1 and not running.any():
                    break

        if starts > 1 and index == contest - 1:
            best = _cost(level, model, progress).view(images, starts).argmin(1)
            rows = best + starts * torch.arange(images, device=best.device)
            model.select(rows)
            scene, weight, history = original, weight[rows], [entry[rows] for entry in history]

    if settings.pyramid:
        model.finish()
    failed = (outcome == Outcome.NON_FINITE).view(images, frames).any(1)
    return Estimate(model, weight, failed, torch.stack(history, 1))
