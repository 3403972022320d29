"""From the kernel of the channels' mean to a kernel for each channel."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.estimate.coarse_to_fine import Scorer
from kmtorch.kernels.centring import centroid
from kmtorch.kernels.given import on_grid
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.model import Energy, Kernel
from kmtorch.observe.observation import rows_of
from kmtorch.observe.scene import Scene
from kmtorch.ops import fourier

FITS = 5
RELATED = 0.55  # the least correlation of two channels' edges; chance gives up to 0.4
# It is added to their score, which hardly sees a small change of a smooth kernel's width.
FAVOUR = 0.15


class Aligned(NamedTuple):
    scene: Scene  # in colour, with its channels moved onto each other
    offsets: Tensor  # (B·T·C, 2): how far right and up each lay

    def like(self, grey: Scene) -> Scene:
        """Return the scene to use for `grey`, in which the channels' offsets would pass for blur."""
        frames = self.scene.frames
        frames = frames if grey.frames.shape[2] > 1 else frames.mean(2, keepdim=True)
        (own, middle), (wanted, level) = (
            torch.std_mean(f, (1, 2, 3, 4), keepdim=True) for f in (frames, grey.frames)
        )
        frames = (frames - middle) * (wanted / (own + 1e-20)) + level
        moved = self.offsets.view(len(frames), -1).any(1).view(-1, 1, 1, 1, 1)
        return grey._replace(frames=frames.where(moved, grey.frames))


def _slopes(scene: Scene, shape: ops.Shape) -> Tensor:
    """Return the spectra (2, B·T, C, H, W') of the scene's gradients."""
    slopes = ops.gradient(scene.frames) * scene.trust[:, None]
    return fourier.forward(ops.pad(slopes.flatten(1, 2)[..., :-1, :-1], shape))


def aligned(scene: Scene, size: int) -> Aligned:
    """Move each channel onto the middle one, by up to a quarter of `size`."""
    frames, reach = scene.frames, size // 4 + 1
    shape = ops.canvas(frames, size, size)
    own = _slopes(scene, shape) * (-fourier.laplacian(shape, frames) / 2).exp()
    middle = own[:, :, own.shape[2] // 2, None]
    norms = (fourier.parseval(fourier.power(x).sum(0), shape).sqrt() for x in (own, middle))
    match = fourier.correlation((middle.conj() * own).sum(0), shape, reach).abs()
    match = (match / (next(norms) * next(norms) + 1e-30)).flatten(0, 1)
    related = match.flatten(1).amax(1, keepdim=True) > RELATED
    offsets = ((ops.peak(match) - reach) * related).unflatten(0, frames.shape[:3])
    offsets = offsets - offsets.mean(2, keepdim=True)
    down, across = fourier.frequencies(shape, frames)
    phase = offsets[..., 0, None, None] * down + offsets[..., 1, None, None] * across
    spectra = fourier.forward(ops.extend(frames, shape)) * torch.complex(phase.cos(), phase.sin())
    moved = fourier.inverse(spectra, shape)[..., : frames.shape[-2], : frames.shape[-1]]
    down, right = offsets.flatten(0, 2).T
    return Aligned(scene._replace(frames=moved), torch.stack([right, -down], 1))


def channel_kernels(
    colour: Aligned, kernel: Kernel, sharp: Tensor, score: Scorer
) -> tuple[Kernel, Tensor]:
    """Return a kernel for each image, frame and channel, from the K of the channels' mean Y.

    The channels share their edges: ∇B_c = a·K_c*G and ∇Y = K*G, for one G and a gain a. So

        K_c ← argmin ‖∇(K_c * ∇Y - K * ∇B_c / a)‖²

    in which G has cancelled, as in the cross relation of Harikumar and Bresler (IEEE TIP 1999).
    The outer ∇ stresses fine detail, where a scene's channels are most alike. The kernels get
    their channels' offsets, so the restored channels are aligned. Where the grey is
    `sharp` (B,), K is the narrowest kernel instead, and Y the sharpest channel.

    Also return the lead (B,) of those kernels over K in the `score`. Without one, each channel keeps K.
    """
    frames, size = colour.scene.frames.flatten(0, 1), kernel.size
    (count, channels), point = frames.shape[:2], on_grid(frames.new_ones(len(frames), 1, 1), size)
    narrowest = replace(
        kernel, state=kernel.model.imitation(point, size, 1.0, 1.0), halo=0 * kernel.halo
    )
    kernel = narrowest.where(sharp, kernel)
    rows = torch.arange(count, device=frames.device).repeat_interleave(channels)
    shared = replace(kernel.rows(rows), frames=kernel.frames * channels)
    if channels == 1:
        return shared, -torch.ones_like(colour.scene.sky.flatten())
    shape = ops.canvas(frames, size, size)
    own = _slopes(colour.scene, shape)
    otf, fine = fourier.otf(kernel.pixels[:, None], shape), fourier.laplacian(shape, frames)
    energies = fourier.power(own).sum(0) * (-fine).exp()  # short of the noise at the finest scale
    sharpest = (ops.total(energies * fine) / (ops.total(energies) + 1e-20)).argmax(1, keepdim=True)
    marked = sharp.repeat_interleave(kernel.frames)[:, None, None, None]
    grey = own.take_along_dim(sharpest[None], 2).where(marked, own.mean(2, keepdim=True))
    density, cross = fourier.power(grey).sum(0), (grey.conj() * own).sum(0)
    yy, yc = (ops.total(part * fourier.power(otf)) for part in (density, cross.real))
    # A band may be dark where the others are bright, as the near infrared is beside the red.
    gain = (yc / (yy + 1e-20)).where(yc != 0, 1)
    data = Misfit.of(Hartley(size, frames), density * fine, cross * otf * fine / gain, shape, None)
    each = shared
    for _ in range(FITS):
        each = each.fit(Energy(data))
    related = _related(own * otf).view(-1, 1, 1)
    each = replace(each, state=each.state.where(related, shared.state))
    lead = _lead(colour.scene, each, shared, score).masked_fill(sharp, FAVOUR)
    each = each.where(lead > 0, shared)
    drift = centroid(each.pixels, each.frames) - centroid(shared.pixels, each.frames)
    return each.shifted(colour.offsets - drift), lead


def _related(slopes: Tensor) -> Tensor:
    """Return which channels of the spectra (2, R, C, H, W') share their edges with another one."""
    flat = torch.view_as_real(slopes).movedim(0, 2).flatten(2)
    flat = flat / (flat.norm(dim=2, keepdim=True) + 1e-20)
    return (ops.matmul(flat, flat.mT).abs() > RELATED).sum(2) > 1


def _lead(scene: Scene, each: Kernel, shared: Kernel, score: Scorer) -> Tensor:
    """Return the mean lead (B,) of the channels' own kernels, each on its channel's first frame."""
    count, frames, channels = scene.frames.shape[:3]
    rows = torch.arange(count, device=scene.frames.device).repeat_interleave(channels)
    bands = rows_of(scene._replace(frames=scene.frames[:, :1, :1]), rows)._replace(
        frames=scene.frames[:, 0].flatten(0, 1)[:, None, None]
    )
    both = (k.whole.unflatten(0, (count, frames, -1))[:, 0].flatten(0, 1) for k in (each, shared))
    own, other = score(bands, torch.stack(list(both), 1)).T
    return (own - other).view(count, -1).mean(1) + FAVOUR
