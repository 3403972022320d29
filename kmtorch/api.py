"""The public functions for single images."""

import itertools
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar, Unpack

import numpy as np
import torch
from torch import Tensor

from kmtorch import ops, pipeline
from kmtorch.config import checks
from kmtorch.config.configure import Configured, configure, warn
from kmtorch.config.methods import KNOWN, Method
from kmtorch.config.settings import NON_BLIND, SETTINGS, KnownSettings, Settings, listing
from kmtorch.estimate.iteration import Watch
from kmtorch.estimate.progress import watching
from kmtorch.io import arrays, axes, inputs
from kmtorch.kernels import measured
from kmtorch.kernels.field import Field
from kmtorch.kernels.given import first_guess, on_grid
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops import functional, runtime
from kmtorch.ops.compiling import compiling
from kmtorch.ops.grouping import groups
from kmtorch.restore.problem import Blur
from kmtorch.result import Result, join
from kmtorch.select.trace import Trace
from kmtorch.shared.blur import SharedBlur
from kmtorch.shared.survey import Survey

Device = str | torch.device | None
T = TypeVar("T")
SURVEYED_VALUES = 2**19  # of a list's images are observed at once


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


def lights(
    one: inputs.Input, chosen: Configured, device: torch.device, step: Callable[..., T]
) -> list[T]:
    """Run `step` on an input's light, method and noise, in chunks that fit the device's memory."""
    method = with_tones(chosen, one.encoded).method
    functional.check_fits(one.batch, method.support.smallest, method.support.smallest)
    noise = chosen.deviations(len(one.batch), runtime.moved(one.batch.new_zeros(()), device))

    def work(rows: slice) -> T:
        light = working_copy(one.batch[rows, None], device, method)[0]
        return step(light, method, None if noise is None else noise[rows])

    with runtime.solving(device):
        return runtime.in_chunks(work, one.batch, device)


def find_shared(
    each: Iterable[tuple[inputs.Input, Configured]],
    chosen: Configured,
    device: torch.device,
    initial: Any = None,
    watch: Watch | None = None,
) -> tuple[SharedBlur, Survey]:
    """Fit one blur to all of these inputs, each of which comes with its own noise."""
    survey = Survey(chosen.method)
    for one, own in each:
        lights(one, own, device, survey.add)
    if initial is not None and survey.tiles:
        initial = first_guess(initial, 1, chosen.method.support.largest, survey.tiles[0].pixels)
    everyone = tuple(range(survey.count))
    seen = watch and (lambda step: watch(step._replace(images=everyone)))
    with runtime.solving(device), compiling(chosen.method.compile):
        return survey.fit(pipeline.Given(initial=initial, watch=seen)), survey


def in_batches(
    each: Iterable[inputs.Input], chosen: Configured, count: int | None
) -> Iterable[tuple[inputs.Input, Configured]]:
    """Yield the `count` single images of a list in order, with neighbours that are alike as one.

    Without a count, all have one noise.
    """
    noise = chosen.deviations(count or 1, torch.zeros((), device="cpu", dtype=torch.float64))
    for _, same in itertools.groupby(enumerate(each), lambda pair: pair[1].kind):
        alike = iter(same)
        for first in alike:
            room = SURVEYED_VALUES // first[1].batch.numel()
            rows, run = zip(first, *itertools.islice(alike, room), strict=True)
            for number, one in zip(rows, run, strict=True):
                one.check_single(number)
            own = None if noise is None else tuple(noise[list(rows) if count else [0]].tolist())
            batch = torch.cat([one.batch for one in run])
            yield run[0]._replace(batch=batch), chosen._replace(noise=own)


def _named(traces: Iterable[Trace]) -> dict[int, str]:
    """Return the images that had no part in a shared fit, and name them in a warning."""
    left_out = {row: trace.left_out for row, trace in enumerate(traces) if trace.left_out}
    if left_out:
        causes = "; ".join(f"image {row}, since {cause}" for row, cause in left_out.items())
        warnings.warn(f"left out of the shared fit: {causes}", stacklevel=3)
    return left_out


@listing(SETTINGS)
def deblur(
    images: Any,
    method: str = "mixture",
    *,
    shared: bool = False,
    channel_axis: int | None = None,
    device: Device = None,
    initial: Any = None,
    callback: Watch | None = None,
    progress: bool = False,
    **settings: Unpack[Settings],
) -> Any:
    """Estimate each image's blur and remove it.

    The kernel model is that of Biyouki and Hwangbo, Blind Image Deblurring based on Kernel Mixture.

    Args:
        images: A tensor (H, W), (C, H, W) or (B, C, H, W); a numpy array with channels last, or
            anything that `numpy.asarray` takes; a Pillow image, a path or an `io.Picture`; or a
            list of single images of any sizes. Any scale works, and NaN marks a missing pixel.
        method: "mixture", "fast", "paper", "xu2010", "ren2016", "pan2016" or "bai2018".
        shared: Whether the images have one blur, which is then fitted to all of them. One with
            another blur is solved on its own, and named in a warning and in `left_out`.
        channel_axis: The axis of a tensor or array that holds the channels, if not the usual one.
        device: Where to compute: by default a tensor's own, otherwise CUDA if there is one.
        initial: A kernel or `Mixture` to start from.
        callback: It is given a `Step` after each round.
        progress: Whether to show a bar.
        **settings: Any of the settings, or any constant of the method by its dotted name.

    Returns:
        A `Result`, or a list of them for a list. Its image has the input's kind, shape and type,
        and is a tensor for a file. It carries no gradient; `kmtorch.nn.BlindDeblur` does.

    Raises:
        TypeError: For an unknown setting, or an argument of the wrong kind.
        ValueError: For a wrong value or shape, an image smaller than the kernel, or a bad file.

    Examples:
        >>> from kmtorch import simulate
        >>> blurred = kmtorch.blur(simulate.spacecraft(128), simulate.shake_kernels(1, 9)[0])
        >>> result = kmtorch.deblur(blurred, kernel_size=15)
        >>> tuple(result.image.shape), tuple(result.kernel.shape), str(result.status)
        ((3, 128, 128), (15, 15), 'ok')
    """
    chosen = configure(method, settings, guessed=initial is not None)
    fits, blur = checks.flag("shared", shared), None
    if inputs.is_list(images):
        each = [inputs.taken(image, channel_axis) for image in images]
        targets = [device_for(image, device) for image in images]
        with watching(callback, progress, len(each), (slice(None), 0)) as watch:
            if fits:
                targets, batches = targets[:1] * len(each), in_batches(each, chosen, len(each))
                blur, _ = find_shared(batches, chosen, targets[0], initial, watch)
                initial = watch = None
            results = _deblur_each(each, targets, chosen, initial, watch, blur)
        left_out = _named(result.trace for result in results) if fits else None
        return [replace(result, left_out=left_out) for result in results]
    one, target = inputs.taken(images, channel_axis), device_for(images, device)
    batch, back, batched, origin, encoded = one
    with watching(callback, progress, len(batch), (slice(None) if batched else 0, 0)) as watch:
        if fits:
            blur, _ = find_shared([(one, chosen)], chosen, target, initial, watch)
            initial = watch = None
        result = run_blind(
            batch[:, None], with_tones(chosen, encoded), target, initial, watch, blur
        )
    image, result = back(result.image), result._of_single_frames()
    result = replace(result, left_out=_named(result.trace) if fits else None)
    return replace(result if batched else result[0], image=image, _origin=origin)


def _deblur_each(
    each: list[inputs.Input],
    targets: list[torch.device],
    chosen: Configured,
    initial: Any,
    watch: Watch | None,
    shared: SharedBlur | None,
) -> list[Result]:
    """Solve a list of images. Those that are alike in shape, type and place share a batch."""
    for number, one in enumerate(each):
        one.check_single(number)
    like = torch.zeros((), device="cpu", dtype=torch.float64)
    if initial is not None:
        initial = first_guess(initial, len(each), chosen.method.support.largest, like)
    whole = pipeline.Given(chosen.deviations(len(each), like), initial, watch)
    keys = [(one.kind, one.encoded, target) for one, target in zip(each, targets, strict=True)]
    results: dict[int, Result] = {}
    for (*_, encoded, target), rows in groups(keys):
        part, frames = whole.rows(rows, 1), torch.stack([each[row].batch for row in rows])
        noise = None if part.noise is None else tuple(part.noise.tolist())
        own = with_tones(chosen, encoded)._replace(
            noise=noise, ignored={} if results else chosen.ignored
        )
        batch = run_blind(frames, own, target, part.initial, part.watch, shared)._of_single_frames()
        for place, row in enumerate(rows):
            image = each[row].back(batch.image[place : place + 1])
            results[row] = replace(batch[place], image=image, _origin=each[row].origin)
    return [results[row] for row in range(len(each))]


def blur(
    images: Any,
    kernel: Any,
    *,
    boundary: str = "reflect",
    per_channel: bool = False,
    channel_axis: int | None = None,
) -> Any:
    """Convolve images with a kernel, keeping their size. Gradients reach both.

    Args:
        images: A tensor (H, W), (C, H, W) or (B, C, H, W), a numpy array with channels last, or a
            Pillow image.
        kernel: (h, w), one for each image as (B, h, w) or (B, 1, h, w), or a `Mixture`. It is
            centred at (h // 2, w // 2), and is not scaled to unit sum. For blur that varies, give a
            `Field`, one for each image, or a grid of kernels (rows, columns, h, w).
        boundary: What lies beyond the image: "reflect", "replicate", "zeros" or "circular". With
            "valid" nothing does, and the result is smaller by the kernel's size less one.
        per_channel: Whether each channel has a kernel of its own. The kernel is then (C, h, w) or
            (B, C, h, w), or a mixture with those leading dimensions.
        channel_axis: The axis that holds the channels, if not the usual one.

    Returns:
        The blurred images, of the input's kind, shape and type.

    Raises:
        TypeError: If the images or the kernel are of an unknown kind.
        ValueError: If their shapes do not fit each other, or the boundary is unknown.

    Examples:
        >>> kmtorch.blur(torch.ones(4, 4), torch.full((3, 3), 1 / 9)).round().sum().item()
        16.0
    """
    checks.choice("boundary", boundary, functional.BOUNDARIES)
    batch, back = arrays.as_batch(images, masked=False, channel_axis=channel_axis)
    if boundary == "valid" and (
        np.ma.isMaskedArray(images) or getattr(images, "has_transparency_data", False)
    ):
        raise ValueError('boundary="valid" crops the image, which its mask or alpha would not fit')
    if checks.flag("per_channel", per_channel):
        return back(functional.convolve(batch, kernel, boundary, per_channel=True))
    functional.warn_if_ambiguous(batch, kernel, False)
    if fields := functional.fields_for(batch, kernel):
        return back(functional.convolve_fields(batch, fields, boundary))
    return back(functional.convolve(batch, functional.pixels_of(kernel, batch), boundary))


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


@listing(NON_BLIND)
def deconvolve(
    images: Any,
    kernel: Any,
    *,
    channel_axis: int | None = None,
    device: Device = None,
    **settings: Unpack[KnownSettings],
) -> Any:
    """Remove a known blur, by the last pass of the default method.

    Args:
        images: As in `deblur`, but not a list.
        kernel: As in `blur`. It is scaled to unit sum.
        channel_axis: The axis that holds the channels, if not the usual one.
        device: Where to compute: by default a tensor's own device, otherwise CUDA if there is one.
        **settings: The settings of the last pass, or any of its constants by its dotted name.

    Returns:
        The restored images, of the input's kind, shape and type. They carry no gradient; for that,
        use `kmtorch.nn.Deconvolve`.

    Raises:
        TypeError: For an unknown setting, or an argument of the wrong kind.
        ValueError: If the kernel is larger than the image, or its sum is not positive and finite.

    Examples:
        >>> kernel = kmtorch.simulate.defocus_kernels(1, 2)[0]
        >>> blurred = kmtorch.blur(kmtorch.simulate.text_page(64), kernel)
        >>> kmtorch.deconvolve(blurred, kernel).shape
        torch.Size([1, 64, 64])
    """
    chosen = configure(KNOWN, settings, blind=False)
    return run_known(inputs.taken(images, channel_axis), kernel, chosen, device_for(images, device))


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
