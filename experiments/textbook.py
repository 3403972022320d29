"""The paper's method as one would first write it: the baseline of a benchmark and of a test.

One image at a time, autograd through a full-size convolution, and stock `torch.optim.LBFGS`.
Only the first kernel and the renderer are the package's.
"""

import torch
from torch import Tensor
from torch.nn import functional

import kmtorch
from kmtorch.config.methods import PAPER
from kmtorch.kernels.family import Start

SIZE, LAMBDA_1, LAMBDA_2, LAMBDA_3, DECAY = 31, 1e-4, 1e-2, 1e-2, 1.1  # as published
ROUNDS, STEPS, SIGMA = 5, 2, 4.5  # left open; as in `method="paper"`


def textbook(blurred: Tensor, rounds: int = ROUNDS, steps: int = STEPS) -> tuple[Tensor, Tensor]:
    """The restoration of (C, H, W), whose range is 0 to 1, and its kernel."""
    parameters = PAPER.kernel.first(Start(SIGMA, 0, 1, 0, SIZE), blurred).requires_grad_()

    def kernel() -> Tensor:
        return kmtorch.render(parameters, SIZE, "center")

    def latent_step(weight: float) -> Tensor:
        return kmtorch.nn.Deconvolve(weight, learnable=False)(blurred, kernel().detach())

    def kernel_step(latent: Tensor) -> None:
        padded = functional.pad(latent[:, None], [SIZE // 2] * 4, mode="replicate")
        optimiser = torch.optim.LBFGS(
            [parameters], max_iter=steps, max_eval=3 * steps + 2, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimiser.zero_grad()
            k = kernel()
            error = functional.conv2d(padded, k.flip(0, 1)[None, None])[:, 0] - blurred
            energy = (255 * error).square().sum() + LAMBDA_1 * k.square().sum()
            energy = energy + LAMBDA_2 * parameters[:, :2].pow(4).sum()
            energy.backward()
            return energy

        optimiser.step(closure)

    for turn in range(rounds):
        kernel_step(latent_step(LAMBDA_3 / DECAY**turn))
    return latent_step(LAMBDA_3 / DECAY ** (rounds - 1)), kernel().detach()
