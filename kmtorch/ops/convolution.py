"""A blur that is the same everywhere, on a periodic canvas."""

from torch import Tensor

from kmtorch import ops
from kmtorch.ops import fourier


class Convolution:
    """H: I ↦ (K₁*I, …, K_T*I), from an image (B, C, H, W) to its T frames (B, T, C, H, W).

    It is held as the optical transfer functions FK, (B, T, 1 or C, H, W // 2 + 1). Inner products
    of frames are means over T, so that a prior's weight does not depend on their number.
    """

    def __init__(self, otf: Tensor, shape: ops.Shape, laplacian: Tensor | None = None) -> None:
        self.otf, self.shape = otf, shape
        self._power: Tensor | None = None
        self._laplacian = laplacian

    @classmethod
    def of(
        cls, kernel: Tensor, shape: ops.Shape, halo: tuple[Tensor, Tensor] | None = None
    ) -> "Convolution":
        """Make the blur of a `kernel` (B, T, h, w), or (B, T, C, h, w) for one per channel.

        `halo` is a share of the light for each frame or kernel, and the OTF of the blur that takes it.
        """
        otf = fourier.otf(kernel if kernel.ndim == 5 else kernel[:, :, None], shape)
        if halo is not None:
            share, wide = halo[0] if halo[0].ndim == 5 else halo[0][:, :, None], halo[1]
            otf = otf * (1 - share) + share * wide
        return cls(otf, shape)

    @property
    def power(self) -> Tensor:
        """|FK|², which is HᵀH in the Fourier domain."""
        if self._power is None:
            self._power = ops.frame_mean(fourier.power(self.otf))
        return self._power

    @property
    def laplacian(self) -> Tensor:
        """|F∂x|² + |F∂y|², which is ∇ᵀ∇ there."""
        if self._laplacian is None:
            self._laplacian = fourier.laplacian(self.shape, self.otf.real)
        return self._laplacian

    def forward(self, image: Tensor) -> Tensor:
        """Return HI."""
        return fourier.inverse(self.forward_spectrum(fourier.forward(image)), self.shape)

    def adjoint(self, frames: Tensor) -> Tensor:
        """Return hᵀB."""
        return fourier.inverse(self.adjoint_spectrum(fourier.forward(frames)), self.shape)

    def forward_spectrum(self, spectrum: Tensor) -> Tensor:
        """Return F(HI), from FI, or from the spectra (2, B, C, H, W') of its gradients."""
        return self.otf * spectrum.unsqueeze(-4)

    def adjoint_spectrum(self, spectra: Tensor) -> Tensor:
        """Return F(HᵀB), from FB."""
        return ops.frame_mean(self.otf.conj() * spectra)

    def solve(
        self, right: Tensor, gradient_weight: Tensor | float, image_weight: Tensor | float = 0.0
    ) -> Tensor:
        """Return FI, for the I that solves (HᵀH + α·∇ᵀ∇ + β)·I = R, given FR as `right`.

        With R = HᵀB + α·∇ᵀG + β·J, that is argmin ‖HI - B‖² + α‖∇I - G‖² + β‖I - J‖².
        """
        normal = (self.laplacian * gradient_weight + self.power).add_(image_weight + 1e-12)
        return right * normal.reciprocal_()

    def residual_gain(self, weight: float) -> Tensor:
        """Return each frame's F(B - HI) / FB, for I = argmin ‖HI - B‖² + λ‖∇I‖² of that frame alone."""
        prior = weight * self.laplacian
        return prior / (fourier.power(self.otf) + prior)

    def tikhonov(self, frames: Tensor, weight: Tensor | float) -> Tensor:
        """Return argmin ‖HI - B‖² + λ(‖∇I‖² + ‖I‖²), the latent update of Biyouki and Hwangbo."""
        right = self.adjoint_spectrum(fourier.forward(frames))
        return fourier.inverse(self.solve(right, weight, weight), self.shape)
