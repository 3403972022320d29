"""From a caller's images to the pipeline and back: the device, linear light, and chunks that fit."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kmtorch import ops, pipeline
from kmtorch.config.configure import Configured, warn
from kmtorch.config.methods import Method
from kmtorch.estimate.iteration import Watch
from kmtorch.io import arrays, axes, inputs
from kmtorch.kernels import measured
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import first_guess, on_grid
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops import functional, runtime
from kmtorch.ops.compiling import compiling
from kmtorch.restore.problem import Blur
from kmtorch.result import Result, join
from kmtorch.shared.blur import SharedBlur

Device = str | torch.device | None


def device_for(images: Any, device: Device) -> torch.device:
    if device is None and isinstance(images, Tensor):
        return images.device
    return runtime.pick_device("auto" if device is None else device)


def working_copy(
    frames: Tensor, device: torch.device, method: Method
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return frames (B, T, C, H, W) on `device` and as light, and the way back for their images."""
    frames = runtime.moved(frames.detach(), device).contiguous()
    if method.linear is not True:
        return frames, lambda image: image
    # On any larger scale than 0 to 1, the brightest value stands for white.
    white = frames.nan_to_num(0, 0, 0).amax((1, 2, 3, 4), keepdim=True).clamp_min(1)
    light = arrays.srgb_to_linear(frames / white)

    def back(image: Tensor) -> Tensor:
        shown = arrays.linear_to_srgb(image) * white[:, 0]
        return shown.where(image != light[:, 0], frames[:, 0])  # unchanged to the last bit

    return light, back


def run_blind(
    frames: Tensor,
    chosen: Configured,
    device: torch.device,
    initial: Any,
    watch: Watch | None,
    shared: SharedBlur | None = None,
) -> Result:
    """Solve frames (B, T, C, H, W) on `device`, in chunks that fit its memory."""
    method, (count, length) = chosen.method, frames.shape[:2]
    functional.check_fits(frames, method.support.smallest, method.support.smallest)
    warn(chosen.ignored)

    def work(rows: slice) -> Result:
        part = given.rows(range(count)[rows], length)
        light, back = working_copy(frames[rows], device, method)
        result = pipeline.solve(light, method, part)
        return replace(result, image=back(result.image)).to(frames.device)

    with runtime.solving(device, capture=method.capture), compiling(method.compile):
        like = runtime.moved(frames.new_zeros(()), device)
        if initial is not None:
            initial = first_guess(initial, count * length, method.support.largest, like)
        given = pipeline.Given(chosen.deviations(count, like), initial, watch, shared=shared)
        result = join(runtime.in_chunks(work, frames, device))
    on_stars = {name: text for trace in result.trace for name, text in trace.ignored.items()}
    warn(on_stars)
    return result


def with_tones(chosen: Configured, encoded: bool | None) -> Configured:
    """Return the method with what a file's tags say of its tones, if the settings leave them open."""
    if encoded is None or chosen.method.linear != "auto":
        return chosen
    return chosen._replace(method=replace(chosen.method, linear=encoded))


def _checked_fields(fields: list[Field], device: torch.device) -> tuple[list[Field] | None, Any]:
    """Return the fields, unless they are the same everywhere, and the kernels at their centres."""
    if len(set(fields)) == 1 and fields[0]._like.shape[:2] == (1, 1):
        return None, fields[0].nodes[0, 0]
    for nodes in (field.nodes for field in fields if isinstance(field.nodes, Tensor)):
        if not (ops.total(nodes).isfinite() & (ops.total(nodes) > 0)).all():
            raise ValueError("every kernel of the field must be finite, with a positive sum")
    centres = [field.grid(1, 1)[0, 0] for field in fields]
    size = max(side for centre in centres for side in centre.shape) | 1
    return [field._to(device) for field in fields], torch.stack([on_grid(c, size) for c in centres])


def _question(kernels: Tensor) -> None:
    """Warn if a user's kernels look like a mistake."""
    for fault in dict.fromkeys(
        f for k in kernels.flatten(0, 1).cpu() for f in measured.tidied(k)[1]
    ):
        warnings.warn(f"kernel looks wrong: {fault}; io.read_kernel puts that right", stacklevel=4)


def _without_margin(kernels: Tensor, images: Tensor) -> Tensor:
    padded = 2 * max(kernels.shape[-2:]) > min(images.shape[-2:])
    short = measured.trimmed(kernels) if padded else kernels
    return short if 2 * short.shape[-1] < max(kernels.shape[-2:]) else kernels


def run_known(
    one: inputs.Input, kernel: Any, chosen: Configured, target: torch.device, tidy: bool = False
) -> Any:
    """Run `deconvolve` on the device `target`. Kernels that are known to be `tidy` are not examined."""
    (batch, back, _, origin, _), chosen = one, with_tones(chosen, one.encoded)
    like = runtime.widened(batch[..., :1, :1])
    fields = None
    if chosen.method.per_channel and origin.picture and "C" in (stack := origin.picture.axes):
        wanted = like[:1, :1].expand(-1, stack["C"], -1, -1)  # a microscope's channels are pages
        kernels = functional.channel_kernels_for(wanted, functional.pixels_of(kernel, batch))
        kernels = kernels.detach()[0, axes.channels(stack), None]
    elif chosen.method.per_channel:
        kernels = functional.channel_kernels_for(like, functional.pixels_of(kernel, batch)).detach()
    else:
        functional.warn_if_ambiguous(batch, kernel, False)
        if fields := functional.fields_for(batch, kernel):
            fields, kernel = _checked_fields(fields, target)
        kernels = functional.kernels_for(like, functional.pixels_of(kernel, batch)).detach()
    sums = ops.total(kernels)
    if not (sums.isfinite() & (sums > 0)).all():
        raise ValueError("kernel must be finite, with a positive sum")
    if not fields and not isinstance(kernel, Mixture):
        if not tidy:
            _question(kernels)
        kernels = _without_margin(kernels, batch)
    functional.check_fits(batch, *kernels.shape[-2:])
    kernels = (kernels / ops.total(kernels)).expand(len(batch), -1, -1, -1)
    kernels = kernels[:, None] if kernels.shape[1] > 1 else kernels
    noise = chosen.deviations(len(batch), like)
    warn(chosen.ignored)

    def work(rows: slice) -> Tensor:
        frames, shown = working_copy(batch[rows, None], target, chosen.method)
        given = pipeline.Given(
            noise=None if noise is None else runtime.moved(noise[rows], target),
            known=Blur(runtime.moved(kernels[rows], target), fields=fields and fields[rows]),
        )
        return shown(pipeline.solve_images(frames, chosen.method, given)).to(batch.device)

    with runtime.solving(target, capture=chosen.method.capture):
        parts = runtime.in_chunks(work, batch, target)
        return back(parts[0] if len(parts) == 1 else torch.cat(parts))
