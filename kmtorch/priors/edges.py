"""Xu and Jia (ECCV 2010): shock-filtered edges, kept where they are wider than the kernel."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Share, Weight
from kmtorch.ops import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior


def window_sum(images: Tensor, side: int) -> Tensor:
    """Return the periodic sums over side × side windows."""
    shape = images.shape[-2], images.shape[-1]
    box = fourier.otf(images.new_ones(side, side), shape)
    return fourier.inverse(fourier.forward(images) * box, shape)


def confidence(field: Tensor, side: int) -> Tensor:
    """Return Xu and Jia's r: near 1 where a window's gradients agree, near 0 where they cancel."""
    agreeing = ops.energy(window_sum(field, side)).sqrt()
    return agreeing / (window_sum(ops.energy(field).sqrt(), side) + 0.5)


def shock(images: Tensor, length: float) -> Tensor:
    """Take one step of ∂I/∂t = -sign(I along the gradient, twice)·|∇I|, with minmod slopes."""
    ahead = ops.gradient(images)
    behind = torch.stack([ahead[0].roll(1, -1), ahead[1].roll(1, -2)])
    (x, y), (xx, yy) = (ahead + behind) / 2, ahead - behind
    xy = (x.roll(-1, -2) - x.roll(1, -2)) / 2
    slope = ahead.abs().minimum(behind.abs()) * (ahead * behind).sign().relu()
    bend = x * x * xx + 2 * x * y * xy + y * y * yy
    return images - length * bend.sign() * slope.square().sum(0).sqrt()


def largest(values: Tensor, count: float) -> Tensor:
    """Mark about the `count` largest values of each image with 1, as judged on every seventh."""
    sample = values.flatten(1)[:, ::7]
    rank = min(round(count / 7) + 1, sample.shape[1])
    least = sample.topk(rank, sorted=False).values.amin(1)
    return (values - least[:, None, None, None]).sign().relu()


@dataclass(frozen=True)
class Edges(Prior):
    """pull·weight·‖∇I - G‖², where G are the chosen edges of a first, smooth solve."""

    weight: Positive = 4e-3
    weight_noise: Weight = 20  # noise variances added to it
    shock_length: Weight = 0.55  # of the filter's one time step
    presmoothing: Weight = 0.56  # px², the variance of the Gaussian before the shock filter
    useful_share: Share = 0.8  # of the pixels that pass the confidence threshold at first
    edge_count: Positive = 0.55  # times √(pixels × kernel pixels), at first
    relaxation: Positive = 3.0  # over the whole run, both selections grow by this much
    pull: Positive = 6.0

    def __call__(self, problem: LatentProblem) -> Latent:
        size, shape = problem.kernel.shape[-1], problem.blurred.shape[-2:]
        pixels, growth = math.prod(shape), self.relaxation**problem.progress
        useful = self._useful(problem.blurred, size, self.useful_share * growth)

        def select(image: Tensor) -> Tensor:
            image = image + self.presmoothing * 1.5 * (ops.smooth(image) - image)
            field = ops.gradient(shock(image, self.shock_length))
            count = self.edge_count * growth * size * math.sqrt(pixels)
            return field * largest(ops.energy(field) * useful, min(count, pixels / 4))

        weight = problem.weight + self.weight_noise * problem.variance
        edges = select(problem.solve(gradient_weight=weight))
        image = problem.solve(gradients=edges, gradient_weight=self.pull * weight)
        return Latent(image, select(image))

    def _useful(self, blurred: Tensor, size: int, share: float) -> Tensor | float:
        """Mark the `share` of the pixels that have the most confidence with 1."""
        if share >= 1:
            return 1.0
        pixels = math.prod(blurred.shape[-2:])
        return largest(confidence(ops.gradient(blurred), size), share * pixels)
