"""The paper's method as one would first write it, as the benchmark's baseline.

One image at a time, autograd through a full-size convolution, and stock `torch.optim.LBFGS`.
"""

import torch
from torch import Tensor
from torch.nn import functional

import kmtorch
from kmtorch.kernels.mixture_model import first_parameters
from kmtorch.methods import METHODS
from kmtorch.priors.quadratic import Quadratic


def textbook(blurred: Tensor) -> Tensor:
    """Restore (C, H, W), from the start and with the schedule of `method="paper"`."""
    paper, weight = METHODS["paper"], Quadratic.weight
    size = int(paper.kernel_size)
    parameters = first_parameters(paper, paper.family, 0, 1).to(blurred).requires_grad_()

    def kernel() -> Tensor:
        return kmtorch.render(parameters, size, paper.family)

    def latent_step(weight: float) -> Tensor:
        return kmtorch.nn.Deconvolve(weight, learnable=False)(blurred, kernel().detach())

    def kernel_step(latent: Tensor) -> None:
        padded = functional.pad(latent[:, None], [size // 2] * 4, mode="replicate")
        steps = paper.inner_steps
        optimiser = torch.optim.LBFGS(
            [parameters], max_iter=steps, max_eval=3 * steps + 2, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimiser.zero_grad()
            k = kernel()
            error = functional.conv2d(padded, k.flip(0, 1)[None, None])[:, 0] - blurred
            energy = (255 * error).square().sum() + paper.kernel_weight * k.square().sum()
            energy = energy + paper.covariance_weight * parameters[:, :2].pow(4).sum()
            energy.backward()
            return energy

        optimiser.step(closure)

    for turn in range(paper.rounds):
        kernel_step(latent_step(weight / Quadratic.decay**turn))
    return latent_step(weight / Quadratic.decay ** (paper.rounds - 1))
