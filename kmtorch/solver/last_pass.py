"""The non-blind pass, by ADMM on a canvas whose padding is unobserved rather than periodic."""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import fourier
from kmtorch.kernels.mixture import halo_transfer
from kmtorch.priors.cosine import BLOCK, shrink_blocks
from kmtorch.priors.denoiser import adapt
from kmtorch.priors.sparse import power
from kmtorch.settings import Settings
from kmtorch.solver.survey import Survey

# Weights are multiples of the data's variance, fitted on the reference and simulated sets.
LEAST_ERROR = 0.0015  # of the range; no camera's blur is modelled better
KERNEL_ERROR = 0.075  # times ‖K‖: a sharp kernel's errors reach high frequencies
MOST_COMPACT = 0.1  # ‖K‖²; beyond it a kernel is nearly an impulse, with little left to get wrong
VARIANCE_POWER = 0.85
EDGE_WEIGHT = 12.0
EDGE_SCALE = 0.023  # gradients well above this are edges, and nearly free
COLOUR_WEIGHT = 2.0  # colour differences get a heavier penalty, against fringes
LATE_EDGE_SHARE = 0.3  # of that weight, once the denoiser has joined
DATA_COUPLING, EDGE_COUPLING, FLOOR_COUPLING, DENOISER_COUPLING = 0.29, 52.0, 30.0, 150.0
DENOISER_THRESHOLD = 0.064
EARLY_SHARE = 0.45  # of the steps, without the denoiser
LEAST_PAD = 32  # px; over less, opposite borders feel each other
ROUNDING = 0.003  # of the range: the width of the differentiable form's corners
L1_SCALE = 1.5  # noise deviations at which the L1 data term matches the quadratic one


class Blur(NamedTuple):
    kernel: Tensor  # (B, T, h, w), unit sum
    halo: Tensor | None = None  # (B, T, 1, 1)

    def transfer(self, shape: fourier.Shape) -> Tensor:
        """(B, T, 1, H, W')."""
        core = fourier.transfer(self.kernel, shape)
        if self.halo is not None:
            wings = halo_transfer(self.kernel.shape[-1], shape, self.kernel)
            core = core * (1 - self.halo) + self.halo * wings
        return core[:, :, None]


def closed_form(frames: Tensor, transfer: Tensor, weight: Tensor) -> Tensor:
    """The paper's latent update, on periodic frames (B, T, C, H, W)."""
    shape = frames.shape[-2], frames.shape[-1]
    data = fourier.frame_mean(transfer.conj() * fourier.forward(frames))
    prior = weight * (fourier.laplacian(shape, frames) + 1)
    gain = (fourier.frame_mean(fourier.power(transfer)) + prior).reciprocal()
    return fourier.inverse(data * gain, shape)


def _canvas(frames: Tensor, kernel: Tensor) -> fourier.Shape:
    """Fast, and made of whole cosine blocks."""
    sides = []
    for side, reach in zip(frames.shape[-2:], kernel.shape[-2:], strict=True):
        side = fourier.good_length(side + max(reach, LEAST_PAD))
        while side % BLOCK:
            side = fourier.good_length(side + 1)
        sides.append(side)
    return sides[0], sides[1]


def _edge_price(slopes: Tensor, settings: Settings) -> Tensor | float:
    """The local weight that makes total variation into a heavier-tailed prior."""
    if settings.last_pass in ("tv", "tv_l1"):
        return 0.6
    magnitude = (fourier.energy(slopes) + (ROUNDING**2 if settings.smooth else 1e-10)).sqrt()
    if settings.last_pass == "hyper_laplacian":
        return 0.13 * (magnitude + 0.004).rsqrt()  # the slope of |∇I|^0.5
    return 2 * EDGE_SCALE / (fourier.smooth(magnitude) + EDGE_SCALE)


def _shaved(field: Tensor, slopes: Tensor | None, settings: Settings, weight: float = 1) -> Tensor:
    """What soft thresholding takes off `field`; the image's `slopes`, if given, set its level."""
    if field.shape[2] > 1 and weight == 1:
        grey = fourier.channel_mean(field)
        grey_slopes = None if slopes is None else fourier.channel_mean(slopes)
        colour_slopes = None if slopes is None or grey_slopes is None else slopes - grey_slopes
        colour = _shaved(field - grey, colour_slopes, settings, COLOUR_WEIGHT)
        return colour.add_(_shaved(grey, grey_slopes, settings))
    price = 1.0 if slopes is None else _edge_price(slopes, settings)
    threshold = price * (weight * EDGE_WEIGHT / EDGE_COUPLING)
    if settings.smooth:
        return field * (1 + (fourier.energy(field) / threshold**2).square()).rsqrt().sqrt()
    return field * ((fourier.energy(field) + 1e-12).rsqrt() * threshold).clamp_max(1)


def _at_least(values: Tensor, floor: Tensor, smooth: bool) -> Tensor:
    if smooth:
        return (values + floor + ((values - floor).square() + ROUNDING**2).sqrt()) / 2
    return values.maximum(floor)


def last_pass(
    frames: Tensor, known: Tensor, blur: Blur, facts: Survey, settings: Settings, weight: Tensor
) -> Tensor:
    """Restore frames (B, T, C, H, W) on the 0-1 scale to one image each; `weight` is λ3."""
    count, (rows, columns) = frames.shape[1], frames.shape[-2:]
    shape, kind = _canvas(frames, blur.kernel), settings.last_pass
    data, transfer = fourier.extend(frames, shape), blur.transfer(shape)
    if kind == "quadratic":
        return closed_form(data, transfer, weight * settings.smoothing)[..., :rows, :columns]

    compactness = fourier.total(blur.kernel.square()).mean(1, keepdim=True)[..., None]
    error = LEAST_ERROR**2 + KERNEL_ERROR**2 * compactness.clamp_max(MOST_COMPACT)
    variance = facts.variance + error
    precision = known * variance / (facts.read + facts.photon * frames.clamp_min(0) + error)
    precision = fourier.pad(precision, shape)
    share = precision / (precision + DATA_COUPLING)
    # A clipped pixel only bounds the blurred scene from below.
    headroom = fourier.pad((frames > facts.ceiling) * 1e4, shape).to(frames.dtype)
    unit = 1e-4 * settings.smoothing * power(variance[:, 0] / (1e-4 * count), VARIANCE_POWER)
    floor = facts.floor[:, 0]

    denoise = None if isinstance(kind, str) else adapt(kind)
    steps = settings.last_steps
    early = round(steps * EARLY_SHARE) if denoise or kind == "adaptive" else steps
    laplacian = fourier.laplacian(shape, frames)
    factor = fourier.Factor(transfer)
    kernel_power = fourier.frame_mean(fourier.power(transfer))
    edge_coupling, value_coupling = (
        unit * c / DATA_COUPLING for c in (EDGE_COUPLING, FLOOR_COUPLING)
    )
    spectrum = fourier.frame_mean(factor.conjugate_times(fourier.forward(data)))
    spectrum = spectrum * (kernel_power + unit * EDGE_COUPLING * laplacian).reciprocal()
    image = fourier.inverse(spectrum, shape)
    data_dual = edge_dual = value_dual = image.new_zeros(())

    for step in range(steps):
        if step == early:
            edge_coupling = edge_coupling * LATE_EDGE_SHARE
            value_coupling = unit * (DENOISER_COUPLING / DATA_COUPLING)
            value_dual = value_dual * (FLOOR_COUPLING / DENOISER_COUPLING)
        if step in (0, early):
            gain = (kernel_power + edge_coupling * laplacian + value_coupling).reciprocal()
            gain = gain.to(spectrum.dtype)

        predicted = fourier.inverse(factor.times(spectrum[:, None]), shape).add_(data_dual)
        excess = predicted - data
        excess = excess - excess.clamp_min(0).minimum(headroom)
        if kind == "tv_l1":
            bound = precision * (L1_SCALE / DATA_COUPLING) * variance.sqrt()
            data_dual = excess.clamp(-bound, bound)
        else:
            data_dual = excess * share
        data_pull = fourier.forward(predicted.sub_(data_dual, alpha=2))

        slopes = fourier.gradient(image)
        field = slopes + edge_dual
        # The first steps' slopes are too rough to tell edges by.
        edge_dual = _shaved(field, slopes if step > 1 else None, settings)
        pull = fourier.gradient_adjoint(field.sub(edge_dual, alpha=2)) * edge_coupling

        target = clean = image + value_dual
        if step >= early and denoise:
            clean = denoise(target, torch.full_like(unit, DENOISER_THRESHOLD / 2))
        elif step >= early:
            clean = shrink_blocks(target, DENOISER_THRESHOLD, step)
        clean = _at_least(clean, floor, settings.smooth)
        value_dual = target - clean
        pull = pull + (clean - value_dual) * value_coupling

        spectrum = (
            fourier.forward(pull).add_(fourier.frame_mean(factor.conjugate_times(data_pull))) * gain
        )
        image = fourier.inverse(spectrum, shape)
    return ((image + clean) / 2)[..., :rows, :columns]
