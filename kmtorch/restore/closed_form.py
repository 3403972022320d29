"""The paper's latent update, as a last pass."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive
from kmtorch.restore.problem import Deconvolution, LastPass, canvas


@dataclass(frozen=True)
class ClosedForm(LastPass):
    """The result minimises ‖I*K - B‖² + λ3(‖∇I‖² + ‖I‖²)."""

    weight: Positive = 1e-2  # λ3
    decays: bool = False  # as the loop's own weight did

    def __call__(self, problem: Deconvolution) -> Tensor:
        (rows, columns), shape = problem.frames.shape[-2:], canvas(problem)
        weight = self.weight * problem.smoothing * (problem.blur.relaxation if self.decays else 1)
        image = problem.blur.on(shape).tikhonov(ops.extend(problem.frames, shape), weight)
        return image[..., :rows, :columns]

    def with_flux(self, image: Tensor, gain: Tensor) -> Tensor:
        return image  # left as the paper prints it
