"""Where a part of the image is sharper than the kernel allows, that part is left as it was."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive
from kmtorch.ops import fourier
from kmtorch.ops.convolution import Convolution

NOISE_MARGIN = 1.5  # noise variances of the residual say nothing


@dataclass(frozen=True)
class Mismatch:
    """The restoration's share is 1 / (1 + (m / tolerance)³), for the mismatch m.

    R = B - K*I is the residual of I = argmin ‖K*I - B‖² + λ‖∇I‖². It holds the detail that K cannot
    have made, which would ring. m is ⟨R² - σ²⟩ / ⟨|∇K*B|²⟩ over about a kernel's area, in units of
    what a scene with white gradients gives under K.
    """

    tolerance: Positive = 2.0
    weight: Positive = 0.005  # λ

    def share(
        self, data: Tensor, blur: Convolution, noise: Tensor, known: Tensor, size: int
    ) -> Tensor:
        """(B, 1, H, W). `data`, its variance `noise` and `known` are (B, 1, C, H, W), on the canvas."""

        def nearby(values: Tensor) -> Tensor:
            values, side = ops.channel_mean(values * known)[:, 0], max(size // 2, 15) | 1
            return ops.window_mean(ops.window_mean(values, side), side).clamp_min(0)

        spectrum, lost = fourier.forward(data), blur.residual_gain(self.weight)[:, 0]
        usual = ops.total(lost.square() * blur.power / (blur.laplacian + 1e-6))
        usual = usual / ops.total(blur.power.square())
        residual = fourier.inverse(spectrum * lost[:, None], blur.shape)
        twice = fourier.inverse(spectrum * blur.otf, blur.shape)
        left = nearby(residual.square() - NOISE_MARGIN * noise)
        edges = nearby(ops.energy(ops.gradient(twice)) + noise)
        return 1 / (1 + (left / (self.tolerance * usual * edges + 1e-12)) ** 3)
