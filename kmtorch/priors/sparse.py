"""The default image prior: an L0 penalty on gradients, by half-quadratic splitting."""

from torch import Tensor

from kmtorch import fourier
from kmtorch.priors.problem import Latent, LatentProblem, Prior

# These were fitted together on the reference sets and on simulated photographs.
FALL = 0.135  # of the weight over the pyramid: coarse levels keep only the strongest edges
LATE_FALL = 0.4  # more over the last rounds, where the kernel is already close
FIRST_THRESHOLD, LAST_THRESHOLD = 0.16, 0.0034  # on the squared gradient, within one step
THRESHOLD_POWER = 0.24  # how far the thresholds follow the weight
WEIGHT_NOISE, THRESHOLD_NOISE = 1.4, 6.3  # noise variances added to each
CONTRAST_POWER = 0.22  # faint scenes get a lighter penalty
WIDTH_POWER = 0.18  # and so do wide kernels, under which an edge explains less
MEMORY = 0.4  # share of what a threshold removed that is fed back, as in ADMM
START = 1.3  # the first, linear solve's weight, against the next one's


def exceeds(values: Tensor, threshold: Tensor | float, smooth: bool = False) -> Tensor:
    """1 above the threshold and 0 below; by arithmetic, which is far faster than a mask."""
    if smooth:
        ratio = (values / threshold).square()
        return ratio / (1 + ratio)
    return (values - threshold).sign_().relu_()


def strong_edges(image: Tensor, factor: float) -> Tensor:
    """The gradients whose energy is over `factor` times the image's mean."""
    field = fourier.gradient(image)
    strength = fourier.energy(field)
    return field * exceeds(strength, factor * fourier.average(strength))


def power(base: Tensor, exponent: float) -> Tensor:
    """Unlike `pow`, this rounds alike wherever in the batch an image stands."""
    return (base.log() * exponent).exp()


class Sparse(Prior):
    weight = 7.7e-3

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def __call__(self, problem: LatentProblem) -> Latent:
        progress = problem.progress
        contrast = power(problem._contrast / 0.002, CONTRAST_POWER)
        compactness = fourier.total(problem.kernel.square()).mean(1, keepdim=True)
        fall = FALL**progress * LATE_FALL ** max(0.0, 7 * progress - 6)
        weight = problem.weight * fall * contrast * power(compactness / 0.05, WIDTH_POWER)
        weight = weight + WEIGHT_NOISE * problem.variance
        unit = contrast * FALL ** ((progress - 0.5) * THRESHOLD_POWER)
        first, last = (
            (threshold * unit + THRESHOLD_NOISE * problem.variance).log()
            for threshold in (FIRST_THRESHOLD, LAST_THRESHOLD)
        )

        image = problem.solve(gradient_weight=START * weight / first.exp())
        removed: Tensor | None = None
        for step in range(self.steps):
            threshold = (first + (last - first) * (step / max(self.steps - 1, 1))).exp()
            field = fourier.gradient(image)
            if removed is not None:
                field = field.add_(removed)
            kept = exceeds(fourier.energy(field), threshold, problem._smooth)
            if step < self.steps - 1:
                fed_back = (1 - kept).mul_(MEMORY)
                removed, target = field * fed_back, field * (kept - fed_back)
                image = problem.solve(gradients=target, gradient_weight=weight / threshold)
        return Latent(image, field * kept)
