"""Algorithm 1."""

from dataclasses import dataclass

from kmtorch.estimate.course import Course
from kmtorch.estimate.energies import KernelEnergy
from kmtorch.estimate.level import Level
from kmtorch.estimate.schedule import Schedule
from kmtorch.kernels.model import Kernel, KernelModel
from kmtorch.priors.problem import Latent, Prior


@dataclass(frozen=True)
class Loop:
    """The parts of a method that find the kernel."""

    schedule: Schedule
    kernel: KernelModel
    energy: KernelEnergy
    latent: Prior


def alternate(level: Level, kernel: Kernel, loop: Loop, course: Course) -> Kernel:
    """Repeat on one level, while `course` lowers the prior's weight and tests for convergence:

    I ← argmin ‖I*K - B‖² + weight·prior(I)
    K ← argmin energy(K; I), over the kernel's parameters
    """
    energy = loop.energy.on(level)
    for step in course.rounds(level):
        posed = level.pose(kernel, step.weight, step.progress)
        latent = Latent(level.blurred) if step.from_blurred else loop.latent(posed.problem)
        fitted = kernel.fit(energy(latent, posed, step))
        kernel = course.accept(kernel, fitted, latent)
    return kernel
