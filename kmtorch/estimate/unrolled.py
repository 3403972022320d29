"""The fast layer's solve: a fixed amount of work, with no wait for the host and no branch on data.

The coarse scales only propose a kernel, and are not recorded. Autograd sees every step of the
finest scale and of the last pass.
"""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch.config import constants
from kmtorch.config.methods import SMOOTH, Method
from kmtorch.estimate.candidate import Candidate
from kmtorch.estimate.coarse_to_fine import CoarseToFine, Estimate
from kmtorch.estimate.iteration import IterationState
from kmtorch.estimate.level import Level
from kmtorch.estimate.loop import alternate
from kmtorch.estimate.plan import plan_for
from kmtorch.kernels.mixture import Mixture, to_gaussians
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel
from kmtorch.observe.preparation import Prepared
from kmtorch.optim.unrolled import Unrolled
from kmtorch.pipeline import Given
from kmtorch.priors.sparse import Sparse
from kmtorch.select.finishing import Solution, judged, uniform_solution
from kmtorch.select.verdict import Verdict

ROUNDS = 2  # at most, on the finest scale


def recorded(method: Method, step_sizes: Tensor, thresholds: Tensor) -> Method:
    """The finest scale's parts. The tensors multiply its steps, and its first and last threshold."""
    changes: dict[str, object] = {
        "schedule.rounds": min(method.schedule.rounds, ROUNDS),
        "kernel.optimizer": Unrolled(_factors=step_sizes),
        "energy.whitening.proximal": SMOOTH,
        "latent.proximal": SMOOTH,
    }
    if isinstance(latent := method.latent, Sparse):
        changes["latent.first_threshold"] = latent.first_threshold * thresholds[0]
        changes["latent.last_threshold"] = latent.last_threshold * thresholds[1]
    for path, value in changes.items():
        if constants.has(method, path):
            method = constants.replaced(method, path, value)
    return method


def solve_unrolled(
    frames: Tensor, coarse: Method, finest: Method, given: Given
) -> tuple[Prepared, Solution, Verdict]:
    """`frames` (B, 1, C, H, W) are finite. A given first kernel replaces the coarse scales."""
    shown, blind = coarse.support.size, given.initial is None
    prepared = finest.prepare.observe(frames, given.noise, shown, finest.latent.colour)
    (coarse, size, _), (finest, *_) = (
        plan_for(m, frames.shape[-2:], shown, blind) for m in (coarse, finest)
    )
    scene = finest.prepare.region.scene(prepared.roi, size)._replace(weight=given.weight)
    *_, below, top = coarse.schedule.scales(size)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not given.fixed_kernel):
        if given.initial is None:
            with torch.no_grad():
                run = CoarseToFine(scene, coarse, size, [Candidate()])
                run.advance(below)
                kernel = replace(
                    coarse.schedule.upsampled(run.kernel, below, top), model=finest.kernel
                )
        else:
            kernel = _first(given.initial, finest, scene.sky.flatten(1), size)
        last = torch.full_like(scene.sky, top.number)
        state = IterationState(finest.schedule, finest.latent, scene, last, None)
        level = Level(scene, top, finest.kernel, finest.schedule.border)
        kernel = finest.schedule.finished(alternate(level, kernel, finest, state), scene.samples)
        found = Estimate(kernel, torch.ones_like(scene.sky), torch.stack(state.history, 1))
        solution = uniform_solution(scene, found, finest, size=shown)
    # Whoever proposes a kernel needs its gradient most where it is wrong.
    judge = finest if blind else constants.replaced(finest, "judge.keep_sharp", False)
    return prepared, solution, judged(prepared, solution, judge)


def _first(initial: Tensor | Mixture, method: Method, sky: Tensor, size: int) -> Kernel:
    model = method.kernel
    if isinstance(initial, Mixture) and isinstance(model, MixtureKernel):
        state = model.family.nearest(to_gaussians(initial))  # with as many components as it has
    else:
        state = model.imitation(initial, size, 1.0, 1.0)
    kernel = Kernel(model, state, torch.zeros_like(sky), sky, sky[:, 0] < 0, size, 1)
    return kernel.enlarged(1.0, size, 0.0)
