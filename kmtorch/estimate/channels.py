"""From the kernel of the channels' mean to a kernel for each channel."""

from dataclasses import replace

import torch

from kmtorch import ops
from kmtorch.kernels.hartley import Hartley
from kmtorch.kernels.misfit import Misfit
from kmtorch.kernels.model import Energy, Kernel
from kmtorch.ops import fourier
from kmtorch.prepare.scene import Scene

FITS = 5
RELATED = 0.3  # the least correlation of a channel's edges with the grey ones


def channel_kernels(scene: Scene, kernel: Kernel) -> Kernel:
    """Rows B·T·C, for a scene in colour and the kernels K (B·T) of its grey Y.

    The channels share their edges: ∇B_c = a·K_c*G and ∇Y = K*G, for one G and a gain a. So

        K_c ← argmin ‖∇(K_c * ∇Y - K * ∇B_c / a)‖²

    in which G has cancelled, as in the cross relation of Harikumar and Bresler (IEEE TIP 1999).
    The outer ∇ stresses fine detail, where a scene's channels are most alike. The kernels keep
    their offsets from each other, so the restored channels are aligned.
    """
    frames, size = scene.frames.flatten(0, 1), kernel.size
    count, channels = frames.shape[:2]
    rows = torch.arange(count, device=frames.device).repeat_interleave(channels)
    shared = replace(kernel.rows(rows), frames=kernel.frames * channels, support=None)
    if channels == 1:
        return shared
    shape, trust = ops.canvas(frames, size, size), scene.trust.repeat_interleave(kernel.frames, 0)
    own = fourier.forward(ops.pad((ops.gradient(frames) * trust)[..., :-1, :-1], shape))
    grey, otf = own.mean(2, keepdim=True), fourier.otf(kernel.pixels[:, None], shape)
    density, cross = fourier.power(grey).sum(0), (grey.conj() * own).sum(0)
    sums = density, cross.real, fourier.power(own).sum(0)
    yy, yc, cc = (ops.total(part * fourier.power(otf)) for part in sums)
    # A band may be dark where the others are bright, as the near infrared is beside the red.
    fine, gain = fourier.laplacian(shape, frames), (yc / (yy + 1e-20)).where(yc != 0, 1)
    data = Misfit.of(Hartley(size, frames), density * fine, cross * otf * fine / gain, shape, None)
    each = shared
    for _ in range(FITS):
        each = each.fit(Energy(data))
    related = (yc.square() > RELATED**2 * yy * cc).view(-1, 1, 1)
    return replace(each, state=each.state.where(related, shared.state))
