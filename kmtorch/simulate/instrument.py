"""The chain from a scene to a file, as a telescope, a microscope or a camera has it."""

import math
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from kmtorch import ops
from kmtorch.api import blur
from kmtorch.config import checks
from kmtorch.io import arrays, bayer
from kmtorch.io.formats import PATTERNS
from kmtorch.kernels.given import on_grid
from kmtorch.ops import runtime
from kmtorch.simulate.camera import add_noise

LARGEST_ZOOM = 16


@dataclass(frozen=True, kw_only=True)
class Instrument:
    """The chain from a scene's light to a file. The steps act in the order of the arguments.

    Scenes are tensors (C, H, W) or (B, C, H, W) with white at 1, though a lamp may be far brighter.
    Every result has their shape, device and dtype.

    Args:
        srgb: Whether scenes and results hold display values. The blur still acts on linear light.
        exposure: It multiplies the light.
        photons: Their number at white, for Poisson noise; or None for no such noise.
        read_noise: The standard deviation of Gaussian noise, as a share of white.
        clip: Whether the sensor records nothing below 0 or above 1.
        bayer: A mosaic such as "RGGB", which is then demosaiced.
        contrast: From 0 to 1, the share of an S-shaped tone curve, such as cameras add to sRGB's.
        sharpening: The amount of an unsharp mask with σ = 1 pixel.
        angle: The degrees by which the picture is turned anticlockwise about its centre.
        zoom: The factor by which it is enlarged, within the same frame.
        jpeg: The quality of a compression, from 1 to 100.

    Raises:
        ValueError: For a value outside its range.

    Examples:
        >>> from kmtorch import simulate
        >>> phone = simulate.Instrument(srgb=True, photons=2000, bayer="RGGB", jpeg=85)
        >>> scene, kernel = simulate.dead_leaves(64), simulate.shake_kernels(1, 7)[0]
        >>> blurred, sharp = phone(scene, kernel, seed=1), phone.ideal(scene)
        >>> blurred.shape == sharp.shape == scene.shape
        True
    """

    srgb: bool = False
    exposure: float = 1.0
    photons: float | None = 1e4
    read_noise: float = 0.004
    clip: bool = True
    bayer: str | None = None
    contrast: float = 0.0
    sharpening: float = 0.0
    angle: float = 0.0
    zoom: float = 1.0
    jpeg: int | None = None

    def __post_init__(self) -> None:
        for name in ("srgb", "clip"):
            checks.flag(name, getattr(self, name))
        for name in ("read_noise", "sharpening"):
            checks.number(name, getattr(self, name), 0)
        checks.number("exposure", self.exposure, 0, strict=True)
        checks.number("contrast", self.contrast, 0, 1)
        checks.number("angle", self.angle, -math.inf)
        checks.number("zoom", self.zoom, 1, LARGEST_ZOOM)
        if self.photons is not None:
            checks.number("photons", self.photons, 0, strict=True)
        if self.bayer is not None:
            checks.choice("bayer", self.bayer, PATTERNS)
        if self.jpeg is not None:
            checks.whole("jpeg", self.jpeg, 1, 100)

    def __call__(
        self, scenes: Tensor, kernel: Any = None, *, per_channel: bool = False, seed: int = 0
    ) -> Tensor:
        """Return the recorded images. `kernel` is as in `kmtorch.blur`, or None for no blur.

        With `per_channel` it is a tensor (C, h, w) or (B, C, h, w).
        """
        light = self._light(scenes)
        if self.bayer and light.shape[1] != 3:
            raise ValueError(f"a Bayer sensor needs three channels, got {light.shape[1]}")
        if self.jpeg and light.shape[1] not in (1, 3):
            raise ValueError(f"JPEG needs one or three channels, got {light.shape[1]}")
        if checks.flag("per_channel", per_channel) or kernel is not None:
            light = blur(light, kernel, per_channel=per_channel)
        light = bayer.sampled(light, self.bayer) if self.bayer else light
        counts = add_noise(light, photons=self.photons, read_noise=self.read_noise, seed=seed)
        counts = self._clipped(counts)
        if self.bayer:
            counts = torch.stack([bayer.demosaic(mosaic, self.bayer) for mosaic in counts[:, 0]])
        picture = self._encoded(counts)
        if self.sharpening:
            picture = picture + self.sharpening * (picture - ops.gaussian(picture, 1.0))
        picture = self._clipped(self._resampled(picture))
        picture = _compressed(picture, self.jpeg) if self.jpeg else picture
        return picture.to(scenes.dtype).reshape(scenes.shape)

    def ideal(self, scenes: Tensor) -> Tensor:
        """Return what a restoration should give: the same exposure, tones and geometry, unblurred."""
        picture = self._resampled(self._encoded(self._clipped(self._light(scenes))))
        return self._clipped(picture).to(scenes.dtype).reshape(scenes.shape)

    def psf(self, kernel: Tensor) -> Tensor:
        """Return kernels (..., h, w) as they act on the recorded images, turned and enlarged."""
        if (self.angle, self.zoom) == (0, 1):
            return kernel
        turn = math.radians(self.angle)
        reach = max(kernel.shape[-2:]) * self.zoom * (abs(math.cos(turn)) + abs(math.sin(turn)))
        size = math.ceil(reach) + 2 | 1
        wide = self._resampled(on_grid(kernel, size).reshape(-1, 1, size, size)).clamp_min(0)
        return (wide / ops.total(wide)).reshape(*kernel.shape[:-2], size, size)

    def _light(self, scenes: Tensor) -> Tensor:
        arrays.check_tensor(scenes, "scenes")
        batch = runtime.widened(scenes[(None,) * (4 - scenes.ndim)])
        return self.exposure * (arrays.srgb_to_linear(batch) if self.srgb else batch)

    def _encoded(self, light: Tensor) -> Tensor:
        picture = arrays.linear_to_srgb(light) if self.srgb else light
        if not self.contrast:
            return picture
        inside = picture.clamp(0, 1)
        return picture + self.contrast * inside * (1 - inside) * (2 * inside - 1)

    def _clipped(self, images: Tensor) -> Tensor:
        return images.clamp(0, 1) if self.clip else images

    def _resampled(self, images: Tensor) -> Tensor:
        if (self.angle, self.zoom) == (0, 1):
            return images
        turn, aspect = math.radians(self.angle), images.shape[-2] / images.shape[-1]
        cos, sin = math.cos(turn) / self.zoom, math.sin(turn) / self.zoom
        matrix = images.new_tensor([[cos, -sin * aspect, 0], [sin / aspect, cos, 0]])
        with ops.full_precision():
            grid = functional.affine_grid(
                matrix.expand(len(images), 2, 3), list(images.shape), align_corners=False
            )
        return functional.grid_sample(images, grid, "bicubic", "reflection", align_corners=False)


def _compressed(images: Tensor, quality: int) -> Tensor:
    stored = (images.clamp(0, 1) * 255).round().byte().cpu().movedim(1, -1).contiguous()
    for pixels in stored.squeeze(-1).numpy():
        Image.fromarray(pixels).save(file := BytesIO(), "JPEG", quality=quality)
        pixels[:] = Image.open(file)
    return stored.movedim(-1, 1).contiguous().to(images) / 255
