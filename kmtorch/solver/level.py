"""One level of the pyramid: its data, and the two steps' inputs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from kmtorch import fourier
from kmtorch.kernels.energy import Hartley, KernelEnergy, correlate
from kmtorch.kernels.mixture import halo_transfer
from kmtorch.priors.problem import Latent, LatentProblem
from kmtorch.settings import Settings

COARSEST_KERNEL = 3.7  # px
PEAK = 255  # the paper's weights are taken on the scale of its tables
BORDER = 0.36  # kernel sizes: edges nearer the frame's border are not fitted on
# The whitened fit; fitted together with the sparse prior's constants.
TILT = 0.135  # extra power of the Laplacian
TEXTURE, TEXTURE_POWER = 0.55, 0.46  # the residual holds texture, blurred by the kernel
RESIDUAL_POWER = 0.85
NOISE_SPREAD, NOISE_PRIOR = 3.5, 0.11
NOISE_RIDGE = 1.0  # the plain fit's guard against such spikes
EDGE_SPREAD = 6e-5


class Scene(NamedTuple):
    """What the kernel is estimated on, on the 0-1 scale."""

    frames: Tensor  # (B, T, C, H, W)
    trust: Tensor  # (B, 1, H, W): 0 where data is missing or clipped
    variance: Tensor  # (B, 1, 1, 1)
    sky: Tensor  # (B, 1, 1, 1)


def zooms(settings: Settings) -> list[float]:
    """Each level's size against the image's, coarse to fine."""
    if not settings.pyramid:
        return [1.0]
    count = round(math.log(int(settings.kernel_size) / COARSEST_KERNEL, settings.coarsening))
    return [settings.coarsening**-index for index in range(max(1, count), -1, -1)]


def grid_size(kernel_size: int, zoom: float) -> int:
    return max(3, 2 * math.ceil((kernel_size * zoom - 1) / 2 - 1e-6) + 1)


class Level:
    def __init__(self, scene: Scene, zoom: float, settings: Settings) -> None:
        kernel_size = int(settings.kernel_size)
        self.settings, self.sky, self.size = settings, scene.sky, grid_size(kernel_size, zoom)
        rows, columns = (max(3, round(side * zoom)) for side in scene.frames.shape[-2:])
        frames = fourier.resize(scene.frames, (rows, columns))
        self.shape = fourier.canvas(frames, self.size, self.size)
        extended = fourier.extend(frames, self.shape)
        self.spectrum, self.blurred = fourier.forward(extended), extended.mean(1)
        self.laplacian = fourier.laplacian(self.shape, frames)
        self.hartley = Hartley(self.size, frames)
        wide = settings.halo and settings.kernel_model == "mixture"
        self.halo = halo_transfer(kernel_size, self.shape, frames, zoom) if wide else None

        margin = min(round(BORDER * self.size), (min(rows, columns) - 2) // 3)
        trust = fourier.resize(scene.trust, (rows, columns), "bilinear")
        inner = trust[..., margin : rows - margin - 1, margin : columns - margin - 1]
        self.mask = fourier.pad(functional.pad(inner, (margin, 0, margin, 0)), self.shape)
        self.variance = scene.variance * (zoom**2 / frames.shape[1])
        contrast = fourier.average(fourier.energy(fourier.gradient(self.blurred)) * self.mask)
        self.contrast = (contrast - 3 * self.variance).clamp_min(1e-5)

        down, across = fourier.frequencies(self.shape, frames)
        angles = torch.stack(torch.broadcast_tensors(across, down))[:, None, None, None]
        self.slopes = fourier.Factor(torch.complex(angles.cos() - 1, angles.sin())).times(
            self.spectrum
        )

    def transfer(self, kernel: Tensor, halo: Tensor) -> Tensor:
        """(B, T, 1, H, W') from kernels (B, T, h, h) and halo shares (B, T, 1, 1)."""
        if self.halo is None:
            return fourier.transfer(kernel, self.shape)[:, :, None]
        return (fourier.transfer(kernel * (1 - halo), self.shape) + halo * self.halo)[:, :, None]

    def problem(
        self, kernel: Tensor, transfer: Tensor, weight: Tensor, progress: float
    ) -> LatentProblem:
        data = fourier.frame_mean(fourier.Factor(transfer).conjugate_times(self.spectrum))
        power = fourier.frame_mean(fourier.power(transfer))
        public = self.blurred, weight, self.variance, kernel, progress
        return LatentProblem(
            *public, data, power, self.laplacian, self.contrast, self.settings.smooth
        )

    def intensity_energy(self, image: Tensor) -> KernelEnergy:
        """The paper's ‖I*K - B‖², summed over channels."""
        # The mean adds only a constant for unit-sum kernels, and would swamp float32.
        spectrum = fourier.forward(image - fourier.average(image))
        density = fourier.power(spectrum).sum(1, keepdim=True)
        cross = fourier.Factor(spectrum[:, None]).conjugate_times(self.spectrum).sum(2)
        return correlate(
            self.hartley, PEAK**2 * density, PEAK**2 * cross, self.shape, absolute=True
        )

    def edge_energy(
        self, latent: Latent, transfer: Tensor, problem: LatentProblem, reweigh: bool
    ) -> KernelEnergy:
        """‖G*K - ∇B‖² for the latent's edges G, less what its untrusted edges explain."""
        edges = fourier.gradient(latent.image) if latent.edges is None else latent.edges
        trusted = edges * self.mask
        inner = fourier.forward(trusted)[:, :, None]
        blur = fourier.Factor(transfer)
        target = self.slopes - blur.times(fourier.forward(edges - trusted)[:, :, None])
        density = _gather(fourier.power(inner))
        cross = _gather(fourier.Factor(inner).conjugate_times(target))
        if self.settings.whiten:
            if reweigh:
                self.weights = self._whitening(target - blur.times(inner), problem._power)
            # The latent's own uncertainty. Without it the kernel grows spikes that fit the noise.
            count = fourier.total(fourier.energy(trusted).sign()).detach()
            passed = self.laplacian / (problem._power + NOISE_PRIOR * self.laplacian)
            density = density + NOISE_SPREAD * count * self.variance * passed
            density = (density + EDGE_SPREAD * fourier.total(self.mask)) * self.weights
            cross = cross * self.weights
        else:
            density = (
                density + NOISE_RIDGE * fourier.total(self.mask) * self.variance * self.laplacian
            )
        energy = correlate(self.hartley, density, cross, self.shape, self.halo)
        if energy.halo is not None:
            # In a photograph, shading cannot be told from a halo.
            on_sky = self.sky.expand(-1, cross.shape[1], -1, -1).reshape(-1, 1)
            energy.halo = energy.halo._replace(cross=energy.halo.cross * on_sky)
        return energy

    def _whitening(self, residual: Tensor, kernel_power: Tensor) -> Tensor:
        """Generalised least squares: trust a frequency less, the more unexplained power it has."""
        texture = (kernel_power + TEXTURE * (self.laplacian + 0.02)).log()
        weights = (TILT * (self.laplacian + 0.01).log() - TEXTURE_POWER * texture).exp()
        unexplained = _gather(fourier.power(residual)).mean(1, keepdim=True) * weights
        rows, columns = (
            torch.fft.fftfreq(side, 1 / side, device=weights.device, dtype=weights.dtype)
            for side in self.shape
        )
        window = [(-8 * (lag / self.size).square()).clamp_min(-20).exp() for lag in (rows, columns)]
        correlation = fourier.inverse(unexplained, self.shape) * (window[0][:, None] * window[1])
        smoothed = fourier.forward(correlation).real.clamp_min(0)
        relative = smoothed / (fourier.average(smoothed) + 1e-20) + 0.3
        return weights * (-RESIDUAL_POWER * relative.log()).exp()


def _gather(values: Tensor) -> Tensor:
    """(2, B, T, C, H, W') -> (B, T, H, W'): both directions added, channels averaged."""
    return fourier.channel_mean(values[0] + values[1])[:, :, 0]
