"""The alternating minimisation: Algorithm 1 of Biyouki and Hwangbo."""

from dataclasses import dataclass

from kmtorch import ops
from kmtorch.estimate.energies import KernelEnergy
from kmtorch.estimate.iteration import IterationState
from kmtorch.estimate.level import Level
from kmtorch.estimate.schedule import Schedule
from kmtorch.kernels.model import Kernel, KernelModel
from kmtorch.priors.problem import Latent, Prior


@dataclass(frozen=True)
class Loop:
    """The parts of a method that find the kernel.

    For a blurred image B, the default seeks the latent image I and the mixture's parameters θ in

        min over I, θ of  ‖K(θ)*I - B‖² + λ‖∇I‖₀ + λ₁‖K(θ)‖² + μ·Σ K(θ)·r² + ν·elongation(θ)

    The prior ‖∇I‖₀ is that of Xu, Zheng and Jia (CVPR 2013), and K(θ) is the mixture of Gaussians
    of Biyouki and Hwangbo. The kernel step departs from this one objective as Cho and Lee's does
    (SIGGRAPH Asia 2009): it compares gradients, and only those that the latent step has kept.
    `Sparse` states the latent step, `GradientEnergy` the kernel step, and `penalties.py` the priors.
    """

    schedule: Schedule
    kernel: KernelModel
    energy: KernelEnergy
    latent: Prior


def alternate(level: Level, kernel: Kernel, loop: Loop, state: IterationState) -> Kernel:
    """Repeat on one level, while `state` lowers the prior's weight λ and tests for convergence:

    I ← argmin ‖K*I - B‖² + λ·prior(I)
    θ ← argmin energy(K(θ); I)
    """
    energy = loop.energy.on(level)
    for step in state.rounds(level):
        problem = level.problem(kernel, step)
        latent = (
            Latent(level.blurred) if step.from_blurred else ops.recomputed(loop.latent, problem)
        )
        fitted = kernel.fit(energy(latent, problem, step))
        kernel = state.accept(kernel, fitted, latent)
    return kernel
