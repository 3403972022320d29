"""The fast layer's estimate: a fixed amount of work, with no wait for the host and no branch on data.

The coarse scales only propose a kernel, and are not recorded. Autograd sees every step of the finest.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kmtorch.estimate.candidate import Entrant
from kmtorch.estimate.coarse_to_fine import CoarseToFine, Estimate
from kmtorch.estimate.iteration import IterationState
from kmtorch.estimate.level import Level
from kmtorch.estimate.loop import Loop, alternate
from kmtorch.kernels.mixture import Mixture, to_gaussians
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel, KernelModel
from kmtorch.observe.scene import Scene
from kmtorch.optim.unrolled import Unrolled
from kmtorch.priors.sparse import Sparse
from kmtorch.select.trace import Comparison, Stop

ROUNDS = 2  # at most, on the finest scale


@dataclass(frozen=True, eq=False)
class Unrolling:
    """The factors that a layer can learn, and the estimate that they act in."""

    step_sizes: Tensor  # on each of the kernel fit's steps
    thresholds: Tensor  # on the prior's first and last threshold

    def __call__(
        self, scene: Scene, coarse: Loop, size: int, initial: Tensor | Mixture | None
    ) -> Estimate:
        """Find each image's kernel. An `initial` one takes the place of the coarse scales."""
        finest, scales = self._finest(coarse), coarse.schedule.scales(size)
        *_, below, top = scales
        if initial is None:
            with torch.no_grad():
                run = CoarseToFine(scene, coarse, size, [Entrant()])
                run.advance(below)
                kernel = coarse.schedule.upsampled(run.kernel, below, top)
                kernel = replace(kernel, model=finest.kernel)
        else:
            kernel = _first(initial, finest.kernel, scene.sky.flatten(1), size)
        last = torch.full_like(scene.sky, top.number)
        state = IterationState(finest.schedule, finest.latent, scene, last, None)
        level = Level(scene, top, finest.kernel, finest.schedule.border)
        kernel = finest.schedule.finished(alternate(level, kernel, finest, state), scene.samples)
        only = Comparison(("point" if initial is None else "initial",))
        stop = Stop(tuple(scale.zoom for scale in scales), last, state.rows.converged)
        history = torch.stack(state.history, 1)
        return Estimate(kernel, torch.ones_like(scene.sky), history, (only,), stop)

    def _finest(self, loop: Loop) -> Loop:
        """Return the parts for the scale that is recorded."""
        model, latent = loop.kernel, loop.latent
        if isinstance(model, MixtureKernel):
            model = replace(model, optimizer=Unrolled(_factors=self.step_sizes))
        if isinstance(latent, Sparse):
            first, last = self.thresholds
            latent = replace(
                latent,
                first_threshold=latent.first_threshold * first,  # type: ignore[arg-type]
                last_threshold=latent.last_threshold * last,  # type: ignore[arg-type]
            )
        schedule = replace(loop.schedule, rounds=min(loop.schedule.rounds, ROUNDS))
        return Loop(schedule, model, loop.energy, latent)


def _first(initial: Tensor | Mixture, model: KernelModel, sky: Tensor, size: int) -> Kernel:
    if isinstance(initial, Mixture) and isinstance(model, MixtureKernel):
        state = model.family.nearest(to_gaussians(initial))  # with as many components as it has
    else:
        state = model.imitation(initial, size, 1.0, 1.0)
    kernel = Kernel(model, state, torch.zeros_like(sky), sky, sky[:, 0] < 0, size, 1)
    return kernel.enlarged(1.0, size, 0.0)
