"""The sky and the nebulae behind the stars."""

from torch import Tensor
from torch.nn import functional

from kmtorch import ops

NORMAL_MAD = 1.4826  # a Gaussian's deviation over its median absolute one


def background(images: Tensor, cell: int) -> Tensor:
    """Interpolate the medians of cells of `cell` pixels, and then of 3×3 cells, as SExtractor does."""
    rows, columns = images.shape[-2:]
    cells = functional.pad(images, (0, -columns % cell, 0, -rows % cell), value=float("nan"))
    shape = cells.shape[-2], cells.shape[-1]
    cells = cells.unflatten(-1, (-1, cell)).unflatten(-3, (-1, cell)).transpose(-3, -2)
    mesh = ops.median(cells.flatten(-2), -1)
    planes = functional.pad(mesh.reshape(-1, 1, *mesh.shape[-2:]), [1] * 4, mode="replicate")
    mesh = ops.median(planes.unfold(2, 3, 1).unfold(3, 3, 1).flatten(-2), -1).view_as(mesh)
    return ops.resize(mesh, shape, "bilinear")[..., :rows, :columns]


def deviation(excess: Tensor) -> Tensor:
    """Return the noise (..., 1, 1) of images without their background. Blanked areas do not count."""
    step = max(1, min(excess.shape[-2:]) // 64)
    sample = excess[..., ::step, ::step].flatten(-2).abs()
    floor = 1e-6 * sample.amax(-1, keepdim=True)
    middle = ops.median(sample.masked_fill(sample <= floor, float("nan")), -1).nan_to_num(0)
    return (NORMAL_MAD * middle + 1e-9)[..., None, None]


def pixel_noise(images: Tensor) -> Tensor:
    """Return the noise (..., 1, 1) from pixels two apart, since resampling makes neighbours alike."""
    return deviation(images[..., 2:] - images[..., :-2]) / 2**0.5
