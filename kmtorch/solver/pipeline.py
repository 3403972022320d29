"""From a batch of frames (B, T, C, H, W) to a `Result`."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import priors
from kmtorch.kernels.gaussians import Gaussians, unpack
from kmtorch.kernels.mixture import Mixture, from_gaussians, with_halo
from kmtorch.kernels.mixture_model import MixtureModel
from kmtorch.priors.quadratic import Quadratic
from kmtorch.priors.stars import is_field
from kmtorch.settings import Settings
from kmtorch.solver import diagnose, support
from kmtorch.solver.last_pass import Blur
from kmtorch.solver.level import Scene
from kmtorch.solver.loop import estimate
from kmtorch.solver.register import register
from kmtorch.solver.restore import restore
from kmtorch.solver.result import Result, Status, join
from kmtorch.solver.scene import build_scene
from kmtorch.solver.survey import Survey, survey

IMPULSE_VARIANCE = 0.005  # px²; renders as a single pixel


class _Batch(NamedTuple):
    frames: Tensor
    shifts: Tensor
    facts: Survey
    scene: Scene

    def rows(self, rows: list[int]) -> "_Batch":
        if len(rows) == len(self.frames):
            return self
        facts, scene = ([part[rows] for part in record] for record in (self.facts, self.scene))
        return _Batch(self.frames[rows], self.shifts[rows], Survey(*facts), Scene(*scene))


def _scene(frames: Tensor, facts: Survey, settings: Settings) -> Scene:
    size = support.SIZES[-1] if settings.kernel_size == "auto" else int(settings.kernel_size)
    colour, measure = priors.build(settings).colour, settings.noise is None
    return build_scene(frames, facts, size, colour=colour, mend=settings.mends, measure=measure)


def solve(frames: Tensor, settings: Settings, *, fixed_kernel: bool = False) -> Result:
    """`fixed_kernel` leaves the kernel's dependence on the frames out of the gradient."""
    frames, shifts = register(frames)
    facts = survey(frames, settings.noise)
    batch = _Batch(frames, shifts, facts, _scene(frames, facts, settings))
    return _dispatch(batch, settings, fixed_kernel)


def _dispatch(batch: _Batch, settings: Settings, fixed_kernel: bool) -> Result:
    """Settle each "auto" for every image, and solve together the images that agree."""
    scene = batch.scene
    if settings.prior == "auto":
        fields = is_field(scene.frames.mean(1), scene.variance) & (scene.sky.flatten() > 0)
        stars = replace(settings, prior="stars", halo=False, starts=1)
        choices = [
            stars if field else replace(settings, prior="sparse") for field in fields.tolist()
        ]
    elif settings.kernel_size == "auto":
        probe = priors.build(settings if settings.prior == "stars" else support.PROBE)
        choices = [
            replace(settings, kernel_size=size) for size in support.choose_sizes(scene, probe)
        ]
    else:
        return _solve(batch, settings, fixed_kernel)
    results, order = [], []
    for first, choice in enumerate(choices):
        if choices.index(choice) == first:
            rows = [row for row, other in enumerate(choices) if other == choice]
            part = batch.rows(rows)
            if choice.kernel_size != settings.kernel_size:
                part = part._replace(scene=_scene(part.frames, part.facts, choice))
            results.append(_dispatch(part, choice, fixed_kernel))
            order += rows
    return join(results, sorted(range(len(order)), key=order.__getitem__))


def _solve(batch: _Batch, settings: Settings, fixed_kernel: bool) -> Result:
    frames, shifts, facts, scene = batch
    count, size = frames.shape[1], int(settings.kernel_size)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not fixed_kernel):
        found = estimate(scene, priors.build(settings), settings)
        model = found.model
        core, halo = model.kernel().view(-1, count, size, size), model.halo.view(-1, count, 1, 1)

    flat = facts.flat.flatten()
    bare = flat | diagnose.lacks_structure(scene)
    sharp = torch.zeros_like(bare)
    if settings.keep_sharp:
        sharp = diagnose.is_sharp(scene, core, settings.prior != "stars")
    unchanged = flat | ((bare | sharp) & settings.keep_sharp)
    # The paper's last update goes on with its schedule; another prior's weight is no λ3.
    weight = found.weight
    if settings.prior != "quadratic":
        weight = torch.full_like(weight, Quadratic.weight)
    image = restore(frames, Blur(core, halo), facts, settings, weight)
    kept = unchanged[:, None, None, None]
    if unchanged.any():
        image = (frames[:, 0] if count == 1 else frames.nanmedian(1).values).where(kept, image)

    impulse = torch.zeros_like(core)
    impulse[..., size // 2, size // 2] = 1
    kernel = impulse.where(kept, with_halo(core, halo, size))
    flags = {
        Status.LOW_STRUCTURE: bare,
        Status.SHARP: sharp,
        Status.NON_FINITE: found.failed,
        Status.KERNEL_TRUNCATED: diagnose.runs_off_grid(scene, kernel),
        Status.OK: torch.ones_like(bare),
    }
    first_flags = torch.stack(list(flags.values())).int().argmax(0).tolist()
    return Result(
        image=image,
        kernel=kernel,
        mixture=_mixture(model, unchanged) if isinstance(model, MixtureModel) else None,
        status=tuple(list(flags)[index] for index in first_flags),
        iterations=(~found.history[..., 0].isnan()).sum(1),
        history=found.history,
        noise=(facts.variance.sqrt() * facts.scale).flatten(),
        shifts=shifts,
    )


def _mixture(model: MixtureModel, unchanged: Tensor) -> Mixture:
    """The fitted mixtures (B, T); an impulse where the image came back unchanged."""
    fitted = unpack(model.state.unflatten(0, (-1, model.frames)), model.family)
    lone = torch.full_like(fitted.x, -torch.inf)
    lone[..., 0] = 0
    impulse: tuple[Any, ...] = lone, 0.0, 0.0, IMPULSE_VARIANCE, 0.0, IMPULSE_VARIANCE
    use = ~unchanged[:, None, None]
    gaussians = Gaussians(*(f.where(use, i) for f, i in zip(fitted, impulse, strict=True)))
    halo = model.halo.view(-1, model.frames) * use[..., 0]
    return from_gaussians(gaussians, halo, model.size, model.family)


def solve_known(frames: Tensor, kernel: Tensor, settings: Settings) -> Tensor:
    """The non-blind pass alone, with unit-sum kernels (B, 1, h, w)."""
    facts = survey(frames, settings.noise)
    weight = torch.full_like(facts.scale[:, 0], Quadratic.weight)
    image = restore(frames, Blur(kernel), facts, settings, weight)
    return frames[:, 0].where(facts.flat[:, 0], image)
