"""The non-blind pass, by ADMM on a canvas whose padding is unobserved rather than periodic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Share, Steps, Weight
from kmtorch.ops import fourier
from kmtorch.ops.corners import Corners
from kmtorch.priors.denoiser import Denoise
from kmtorch.restore.cosine import CosineShrinkage
from kmtorch.restore.margins import Margins
from kmtorch.restore.problem import Deconvolution, LastPass, canvas
from kmtorch.restore.terms import (
    Absolutes,
    EdgePrice,
    Glare,
    HyperLaplacian,
    Logarithmic,
    Squares,
    TotalVariation,
)


@dataclass(frozen=True)
class PluggedDenoiser:
    """A user's, in place of `CosineShrinkage`."""

    _denoise: Denoise

    def __call__(self, images: Tensor, sigma: float, call: int) -> Tensor:
        return self._denoise(images, images.new_full((len(images), 1, 1, 1), sigma))


@dataclass(frozen=True)
class Splitting(LastPass):
    """argmin data(I*K - B) + σ²·(edge_weight·Σ p·|∇I| + the denoiser's prior), with I ≥ floor.

    I*K, ∇I and I each get a variable of their own, so that the update of I is closed-form.
    Weights are multiples of the data's variance σ², fitted on the reference and simulated sets.
    """

    steps: Steps = 18
    data: Squares = Squares()
    edges: EdgePrice = Logarithmic()
    denoiser: CosineShrinkage | PluggedDenoiser | None = CosineShrinkage()
    corners: Corners = Corners()
    margins: Margins | None = Margins()
    glare: Glare | None = Glare()
    edge_weight: Weight = 12.0
    colour_weight: Weight = 2.0  # colour differences get a heavier penalty, against fringes
    denoiser_sigma: Positive = 0.032
    early_share: Share = 0.45  # of the steps run without the denoiser
    averaged: Share = 0.4  # of the others make the result, since each sees other blocks
    late_edge_share: Positive = 0.3  # of the edges' weight, once it has joined
    data_coupling: Positive = 0.29
    edge_coupling: Positive = 52.0
    floor_coupling: Positive = 30.0
    denoiser_coupling: Positive = 150.0
    least_pad: Count = 32  # px; over less, opposite borders feel each other

    def __call__(self, problem: Deconvolution) -> Tensor:
        frames, facts, shape = problem.frames, problem.facts, canvas(problem, self.least_pad)
        data, transfer = ops.extend(frames, shape), problem.blur.transfer(shape)
        glare, floor = self.glare if self.glare and facts.glare.any() else None, facts.floor[:, 0]
        if glare:
            floor = glare.floor(data, max(problem.kernel.shape[-2:])).where(
                facts.glare[:, 0], floor
            )
        data_step = self._data_step(problem, data, glare)
        unit = problem.weights.prior * problem.smoothing
        if self.margins:
            data = self.margins(data, (frames.shape[-2], frames.shape[-1]), fourier.power(transfer))
        early = round(self.steps * self.early_share) if self.denoiser else self.steps
        laplacian, blur = fourier.laplacian(shape, frames), ops.Factor(transfer)
        kernel_power = ops.frame_mean(fourier.power(transfer))
        edge_coupling = unit * self.edge_coupling / self.data_coupling
        value_coupling = unit * self.floor_coupling / self.data_coupling

        spectrum = ops.frame_mean(blur.conjugate_times(fourier.forward(data)))
        spectrum.mul_(kernel_power.addcmul(laplacian, unit * self.edge_coupling).reciprocal_())
        image = fourier.inverse(spectrum, shape)
        data_dual = edge_dual = value_dual = total = image.new_zeros(())
        averaged = max(1, round(self.averaged * (self.steps - early)))
        for step in range(self.steps):
            if step == early:
                edge_coupling = edge_coupling * self.late_edge_share
                value_coupling = unit * (self.denoiser_coupling / self.data_coupling)
                value_dual = value_dual * (self.floor_coupling / self.denoiser_coupling)
            if step in (0, early):
                gain = kernel_power.addcmul(laplacian, edge_coupling).add_(value_coupling)
                gain = gain.reciprocal_().to(spectrum.dtype)

            predicted = fourier.inverse(blur.times(spectrum[:, None]), shape).add_(data_dual)
            data_dual = data_step(predicted)
            data_pull = fourier.forward(predicted.sub_(data_dual, alpha=2))

            slopes = ops.gradient(image)
            field = slopes + edge_dual if step else slopes
            # The first steps' slopes are too rough to tell edges by.
            edge_dual = self._edge_step(field, slopes if step > 1 else None)
            pull = ops.gradient_adjoint(field.sub(edge_dual, alpha=2)).mul_(edge_coupling)

            target = clean = image + value_dual if step else image
            if self.denoiser and step >= early:
                clean = self.denoiser(target, self.denoiser_sigma, step)
            clean = self.corners.at_least(clean, floor)
            value_dual = target - clean
            pull = pull.addcmul_(clean - value_dual, value_coupling)

            spectrum = fourier.forward(pull).add_(ops.frame_mean(blur.conjugate_times(data_pull)))
            image = fourier.inverse(spectrum.mul_(gain), shape)
            if step >= self.steps - averaged:
                total = (image + clean).add_(total)
        image = total.div_(2 * averaged)
        if problem.weights.softness is not None:
            image = image - problem.weights.softness * ops.gradient_adjoint(ops.gradient(image))
        return image[..., : frames.shape[-2], : frames.shape[-1]]

    def _data_step(
        self, problem: Deconvolution, data: Tensor, glare: Glare | None
    ) -> Callable[[Tensor], Tensor]:
        """From a prediction of `data` to its new dual."""
        frames, facts, shape = problem.frames, problem.facts, (data.shape[-2], data.shape[-1])
        error = problem.weights.error
        variance = facts.variance + error
        local = facts.read + facts.photon * frames.clamp_min(0) + error
        if glare:
            local = local + glare(frames, max(problem.kernel.shape[-2:])) * facts.glare
        precision = ops.pad(problem.known * variance / local, shape)
        dual = self.data.dual(precision, variance, self.data_coupling)
        # A clipped pixel only bounds the blurred scene from below.
        most = ops.pad(frames > facts.ceiling, shape).to(frames.dtype).mul_(-1e9).add_(1e9)
        return lambda predicted: dual((predicted - data).clamp_max(most))

    def _edge_step(self, field: Tensor, slopes: Tensor | None) -> Tensor:
        """What soft thresholding takes off `field`; the image's `slopes`, if given, set its level."""

        def shaved(field: Tensor, slopes: Tensor | None, weight: float) -> Tensor:
            price = 1.0 if slopes is None else self.edges(slopes, self.corners)
            return self.corners.clipped(
                field, price * (weight * self.edge_weight / self.edge_coupling)
            )

        if field.shape[2] == 1:
            return shaved(field, slopes, 1)
        grey = ops.channel_mean(field)
        grey_slopes = None if slopes is None else ops.channel_mean(slopes)
        colour_slopes = None if slopes is None or grey_slopes is None else slopes - grey_slopes
        colour = shaved(field - grey, colour_slopes, self.colour_weight)
        return colour.add_(shaved(grey, grey_slopes, 1))


TV = partial(Splitting, edges=TotalVariation(), denoiser=None)
TV_L1 = partial(TV, data=Absolutes())
HYPER_LAPLACIAN = partial(Splitting, edges=HyperLaplacian(), denoiser=None)
