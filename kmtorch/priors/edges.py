"""Xu and Jia (ECCV 2010): shock-filtered edges, kept where they are wider than the kernel."""

import math

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior

SHOCK_LENGTH = 0.55  # of the filter's one time step
PRESMOOTHING = 0.56  # px², the variance of the Gaussian before the shock filter
USEFUL_SHARE = 0.8  # of the pixels that pass the confidence threshold at first
EDGE_COUNT = 0.55  # times √(pixels × kernel pixels), at first
RELAXATION = 3.0  # over the whole run, both selections grow by this much
PULL = 6.0  # towards the selected edges, against the first solve's weight


def window_sum(images: Tensor, side: int) -> Tensor:
    """Periodic sums over side × side windows."""
    shape = images.shape[-2], images.shape[-1]
    box = fourier.transfer(images.new_ones(side, side), shape)
    return fourier.inverse(fourier.forward(images) * box, shape)


def confidence(field: Tensor, side: int) -> Tensor:
    """The paper's r: near 1 where a window's gradients agree, near 0 where they cancel."""
    agreeing = fourier.energy(window_sum(field, side)).sqrt()
    return agreeing / (window_sum(fourier.energy(field).sqrt(), side) + 0.5)


def shock(images: Tensor) -> Tensor:
    """One step of ∂I/∂t = -sign(I along the gradient, twice)·|∇I|, with minmod slopes."""
    ahead = fourier.gradient(images)
    behind = torch.stack([ahead[0].roll(1, -1), ahead[1].roll(1, -2)])
    (x, y), (xx, yy) = (ahead + behind) / 2, ahead - behind
    xy = (x.roll(-1, -2) - x.roll(1, -2)) / 2
    slope = ahead.abs().minimum(behind.abs()) * (ahead * behind).sign().relu()
    bend = x * x * xx + 2 * x * y * xy + y * y * yy
    return images - SHOCK_LENGTH * bend.sign() * slope.square().sum(0).sqrt()


def largest(values: Tensor, count: float) -> Tensor:
    """1 for about the `count` largest values of each image, judged on every seventh."""
    sample = values.flatten(1)[:, ::7]
    rank = min(max(sample.shape[1] - round(count / 7), 1), sample.shape[1])
    return (values - sample.kthvalue(rank, 1).values[:, None, None, None]).sign().relu()


class Edges(Prior):
    weight = 4e-3

    def __call__(self, problem: LatentProblem) -> Latent:
        size, shape = problem.kernel.shape[-1], problem.blurred.shape[-2:]
        pixels, growth = math.prod(shape), RELAXATION**problem.progress
        trust = confidence(fourier.gradient(problem.blurred), size)
        useful = largest(trust, min(1.0, USEFUL_SHARE * growth) * pixels)

        def select(image: Tensor) -> Tensor:
            image = image + PRESMOOTHING * 1.5 * (fourier.smooth(image) - image)
            field = fourier.gradient(shock(image))
            count = EDGE_COUNT * growth * size * math.sqrt(pixels)
            return field * largest(fourier.energy(field) * useful, min(count, pixels / 4))

        weight = problem.weight + 20 * problem.variance
        edges = select(problem.solve(gradient_weight=weight))
        image = problem.solve(gradients=edges, gradient_weight=PULL * weight)
        return Latent(image, select(image))
