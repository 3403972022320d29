"""The public functions for single images."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch

from kmtorch import pipeline
from kmtorch.config import checks
from kmtorch.config.configure import Configured, configure
from kmtorch.config.methods import KNOWN
from kmtorch.config.settings import NON_BLIND, SETTINGS, KnownSettings, Settings, listing
from kmtorch.driving import Device, device_for, run_blind, run_known, with_tones
from kmtorch.estimate.iteration import Watch
from kmtorch.estimate.progress import watching
from kmtorch.io import arrays, inputs
from kmtorch.kernels.given import first_guess
from kmtorch.ops import functional
from kmtorch.ops.grouping import groups
from kmtorch.result import Result
from kmtorch.select.trace import Trace
from kmtorch.shared.blur import SharedBlur
from kmtorch.shared.inputs import find_shared, in_batches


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
    fits, listed, blur = checks.flag("shared", shared), inputs.is_list(images), None
    given = images if listed else [images]
    each = [inputs.taken(image, channel_axis) for image in given]
    targets = [device_for(given[0] if fits else image, device) for image in given]
    batch, back, batched, origin, encoded = each[0]
    count, index = len(each) if listed else len(batch), slice(None) if listed or batched else 0
    with watching(callback, progress, count, (index, 0)) as watch:
        if fits:
            batches = in_batches(each, chosen, count) if listed else [(each[0], chosen)]
            blur, _ = find_shared(batches, chosen, targets[0], initial, watch)
            initial = watch = None
        if listed:
            results = _deblur_each(each, targets, chosen, initial, watch, blur)
            left_out = _named(result.trace for result in results) if fits else None
            return [replace(result, left_out=left_out) for result in results]
        own = with_tones(chosen, encoded)
        result = run_blind(batch[:, None], own, targets[0], initial, watch, blur)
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
