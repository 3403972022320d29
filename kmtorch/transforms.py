"""torchvision v2 transforms. They change images and videos, and leave masks and boxes alone."""

import math
from collections.abc import Callable
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from kmtorch.api import blur, deblur
from kmtorch.config import checks, registry
from kmtorch.config.configure import configure
from kmtorch.driving import Device
from kmtorch.kernels.gaussians import Gaussians, to_kernel
from kmtorch.kernels.mixture import Mixture, from_gaussians, with_impulses
from kmtorch.libraries import needed
from kmtorch.ops import dot, runtime

tv_tensors = needed("torchvision.tv_tensors", "kmtorch.transforms")
v2 = needed("torchvision.transforms.v2", "kmtorch.transforms")

__all__ = ["Deblur", "RandomMixtureBlur"]
_PER_CALL = ("initial", "callback", "progress")


def _is_image(item: Any) -> bool:
    typed = isinstance(item, tv_tensors.TVTensor)
    kind = not typed or isinstance(item, tv_tensors.Image | tv_tensors.Video)
    return isinstance(item, Image.Image) or (item.ndim >= 2 and kind)


def _samples(item: Any) -> tuple[int, ...]:
    """Return the leading dimensions of a batch of images or of videos."""
    return tuple(getattr(item, "shape", ())[: -4 if isinstance(item, tv_tensors.Video) else -3])


def _apply(operation: Callable[[Any], Any], item: Any) -> Any:
    """Run `operation` on an image of any dtype and leading dimensions; pass anything else on."""
    if isinstance(item, Image.Image):
        return operation(item)
    if not _is_image(item):
        return item
    plain = item.as_subclass(Tensor)
    plain = plain.flatten(0, -4) if plain.ndim > 4 else plain
    if plain.is_floating_point():
        result = operation(plain)
    else:
        limits = torch.iinfo(plain.dtype)
        result = operation(plain.float()).round().clamp(limits.min, limits.max).to(plain.dtype)
    result = result.reshape(item.shape)
    return tv_tensors.wrap(result, like=item) if isinstance(item, tv_tensors.TVTensor) else result


class RandomMixtureBlur(v2.Transform):  # type: ignore[misc, name-defined]
    """A torchvision transform that blurs each sample by a random mixture of its own.

    The mixture comes from torch's global generator. Its centroid is at the kernel's centre, so
    masks and boxes still fit. In a batch each image is a sample, and a video's frames share one.

    Args:
        kernel_size: The side of the kernel's grid, which is odd.
        components: The number of Gaussians.
        family: Their parameters, as in `kmtorch.render`.
        sigma: The range that their width is drawn from, in pixels.
        p: The probability that a sample is blurred.

    Attributes:
        mixture: The `Mixture` that the last call drew, with the leading dimensions of its batch. A
            sample that was left alone has a kernel of one pixel.

    Raises:
        ValueError: For a wrong value.

    Examples:
        >>> augment = kmtorch.transforms.RandomMixtureBlur(9)
        >>> augment(torch.rand(4, 3, 32, 32)).shape, augment.mixture.render().shape
        (torch.Size([4, 3, 32, 32]), torch.Size([4, 9, 9]))
    """

    mixture: Mixture | None = None

    def __init__(
        self,
        kernel_size: int = 31,
        components: int = 9,
        family: str = "full",
        *,
        sigma: tuple[float, float] = (0.5, 2.0),
        p: float = 1.0,
    ) -> None:
        super().__init__()
        self.kernel_size = checks.odd("kernel_size", kernel_size)
        self.components = checks.components("components", components)
        self.family = checks.choice("family", family, registry.FAMILIES)
        if not isinstance(sigma, tuple | list) or len(sigma) != 2:
            raise TypeError(f"sigma must be a pair (least, most), got {sigma!r}")
        least = checks.number("sigma", sigma[0], 0, strict=True)
        self.sigma = least, checks.number("sigma", sigma[1], least)
        self.p = checks.number("p", p, 0)
        if self.p > 1:
            raise ValueError(f"p must be at most 1, got {p}")

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        leads = {_samples(item) for item in flat_inputs if _is_image(item)} - {()}
        if len(leads) > 1:
            raise ValueError(f"the batches must be of one length, got {sorted(leads)}")
        lead = leads.pop() if leads else ()
        chance, draw = torch.rand(2, math.prod(lead), device="cpu")
        family = registry.build(registry.FAMILIES, "family", self.family)
        sigmas = (self.sigma[0] + draw * (self.sigma[1] - self.sigma[0])).tolist()
        each = (
            family.random((self.components,), s, min(2 * s, self.kernel_size / 6), None)
            for s in sigmas
        )
        log_mass, x, y, *covariance = family.gaussians(torch.stack(list(each)))
        share, skipped = log_mass.softmax(1), chance >= self.p
        centred = Gaussians(log_mass, x - dot(share, x), y - dot(share, y), *covariance)
        mixture = from_gaussians(centred, torch.zeros_like(draw), self.kernel_size, self.family)
        self.mixture = with_impulses(mixture, skipped)._shaped(*lead)
        return {"kernels": to_kernel(centred, self.kernel_size), "skipped": skipped}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        kernels, skipped = params["kernels"], params["skipped"]

        def blurred(images: Any) -> Any:
            if len(kernels) == 1 or not _samples(inpt):
                return images if skipped[0] else blur(images, kernels[0])
            own, left = (x.repeat_interleave(len(images) // len(x), 0) for x in (kernels, skipped))
            return images.where(left.to(images.device)[:, None, None, None], blur(images, own))

        return inpt if skipped.all() else _apply(blurred, inpt)


class Deblur(v2.Transform):  # type: ignore[misc, name-defined]
    """`kmtorch.deblur` as a torchvision transform. It leaves masks and boxes alone.

    Args:
        method: As in `kmtorch.deblur`.
        device: Where to compute: by default a tensor's own device, and the CPU for a Pillow image.
            The result returns to where the image was.
        **settings: As in `kmtorch.deblur`. They are checked at once.

    Raises:
        TypeError: For an unknown setting.
        ValueError: For a wrong value.

    Examples:
        >>> kmtorch.transforms.Deblur("fast", kernel_size=9)(torch.rand(1, 48, 48)).shape
        torch.Size([1, 48, 48])
    """

    device: Device = None

    def __init__(self, method: str = "mixture", *, device: Device = None, **settings: Any) -> None:
        super().__init__()
        self.device = None if device is None else runtime.pick_device(device)
        configure(method, {k: v for k, v in settings.items() if k not in _PER_CALL})
        self.method, self._settings = method, settings

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        # Never CUDA unasked: a DataLoader's forked workers cannot use it.
        device = self.device or ("cpu" if isinstance(inpt, Image.Image) else None)
        return _apply(lambda x: deblur(x, self.method, device=device, **self._settings).image, inpt)
