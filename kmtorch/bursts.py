"""The public function for bursts: choose the frames, from arrays or a recording, and solve them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from kmtorch.burst.culling import Choice, in_batches
from kmtorch.burst.stacking import in_pose
from kmtorch.config.configure import Configured, configure
from kmtorch.config.methods import for_burst
from kmtorch.config.settings import SETTINGS, Settings, best_count, listing
from kmtorch.driving import Device, device_for, run_blind, with_tones
from kmtorch.estimate.iteration import Watch
from kmtorch.estimate.progress import watching
from kmtorch.io import inputs
from kmtorch.kernels.given import first_guess
from kmtorch.kernels.mixture import with_impulses
from kmtorch.ops import functional, runtime
from kmtorch.result import Result

Keep = Callable[[int], int]


@listing(SETTINGS)
def deblur_frames(
    frames: Any,
    method: str = "mixture",
    *,
    best: int | str | None = None,
    channel_axis: int | None = None,
    device: Device = None,
    initial: Any = None,
    callback: Watch | None = None,
    progress: bool = False,
    **settings: Unpack[Settings],
) -> Result:
    """Restore one image from several frames of a scene, each with its own blur, shift and warp.

    Args:
        frames: A tensor (T, C, H, W), a numpy array (T, H, W, C), a list of single images, or an
            `io.Recording`, which is read as a stream.
        method: As in `deblur`.
        best: Use only the sharpest frames: a count, or a share such as "25%". Blank frames, and
            those that cannot be aligned, are always left out.
        channel_axis: The axis that holds the channels, if not the usual one.
        device: Where to compute: by default a tensor's own device, otherwise CUDA if there is one.
        initial: A kernel or `Mixture` to start from, for all frames or for each.
        callback: It is given a `Step` after each round.
        progress: Whether to show a bar.
        **settings: Any of the settings, or any constant of the method by its dotted name.

    Returns:
        A `Result` with one image, at the frames' mean position, and kernels (T, h, h). Its fields
        `used` and `left_out` say what became of each frame.

    Raises:
        TypeError: For an unknown setting, or an argument of the wrong kind.
        ValueError: If the frames differ in shape, or a setting has a wrong value.

    Examples:
        >>> scene = kmtorch.simulate.spacecraft(64).expand(3, -1, -1, -1)
        >>> frames = kmtorch.blur(scene, kmtorch.simulate.shake_kernels(3, 5))
        >>> result = kmtorch.deblur_frames(frames, "fast", kernel_size=9)
        >>> tuple(result.image.shape), tuple(result.kernel.shape)
        ((3, 64, 64), (3, 9, 9))
    """
    chosen, keep = configure(method, settings, burst=True), best_count("best", best)
    with watching(callback, progress, 1, (0,)) as watch:
        if inputs.is_list(frames) or hasattr(frames, "ndim"):
            given = _as_frames(frames, channel_axis)
            target = device_for(frames[0] if inputs.is_list(frames) else frames, device)
            result, choice = _from_arrays(given, chosen, keep, target, initial, watch)
        else:
            target = device_for(frames, device)
            result, choice = _from_recording(frames, chosen, keep, target, initial, watch)
    return replace(result, used=tuple(choice.used), left_out=choice.left_out)


def _not_frames(frames: Any) -> ValueError:
    found = tuple(frames.shape) if hasattr(frames, "shape") else type(frames).__name__
    return ValueError(
        "frames must be a tensor (T, C, H, W), a numpy array (T, H, W, C), a list of images or a "
        f"kmtorch.io.Recording, got {found}"
    )


def _stream(frames: Iterable[Tensor], device: torch.device) -> Iterator[Tensor]:
    return (runtime.moved(batch, device) for batch in in_batches(frames))


def _as_frames(frames: Any, channel_axis: int | None) -> inputs.Input:
    """Return the frames as one batch, with the way back to the kind of one frame."""
    if inputs.is_list(frames):
        return inputs.stacked(frames, channel_axis)
    if frames.ndim != 4:
        raise _not_frames(frames)
    whole = inputs.taken(frames, channel_axis, "frames")
    first = frames[:, 0] if channel_axis in (0, -4) else frames[0]
    origin = whole.origin.row(0)
    one = inputs.taken(first.data if np.ma.isMA(first) else first, origin.channel_axis, "frames")
    return one._replace(batch=whole.batch)


def _from_arrays(
    frames: inputs.Input,
    chosen: Configured,
    keep: Keep,
    device: torch.device,
    initial: Any,
    watch: Watch | None,
) -> tuple[Result, Choice]:
    batch, chosen = frames.batch, with_tones(chosen, frames.encoded)
    method = chosen.method
    functional.check_fits(batch, method.support.smallest, method.support.smallest)
    with runtime.solving(device):
        choice = method.prepare.culling(lambda: _stream(batch, device), keep)
        rows: Any = sorted(choice.used)
        own, shifts = in_pose(batch if len(rows) == len(batch) else batch[rows], choice)
    if initial is not None:
        like = runtime.moved(batch.new_zeros(()), device)
        initial = first_guess(initial, len(batch), method.support.largest, like)[rows]
    result = run_blind(own[None], chosen, device, initial, watch)
    result = replace(result, shifts=result.shifts + shifts.to(result.shifts))
    whole = _for_all_frames(result[0], rows, len(batch))
    return replace(whole, image=frames.back(result.image), _origin=frames.origin), choice


def _from_recording(
    frames: Any,
    chosen: Configured,
    keep: Keep,
    device: torch.device,
    initial: Any,
    watch: Watch | None,
) -> tuple[Result, Choice]:
    from kmtorch.io import Recording  # the image libraries are slow to import

    if not isinstance(frames, Recording):
        raise _not_frames(frames)
    prepare, smallest = chosen.method.prepare, chosen.method.support.smallest
    functional.check_fits(next(iter(frames)), smallest, smallest)
    stream = partial(_stream, frames, device)
    with runtime.solving(device):
        choice = prepare.culling(stream, keep)
        flow = prepare.unwarp.flow if prepare.unwarp else None
        stacks = prepare.stacking(stream, choice, flow, prepare.statistics, prepare.hot_pixels)
    if len(stacks) < len(choice.used):
        chosen = chosen._replace(method=for_burst(chosen.method, warped=True))
    if (noise := chosen.deviations(1, stacks)) is not None:
        chosen = chosen._replace(noise=float(noise) * (len(stacks) / len(choice.used)) ** 0.5)
    return run_blind(stacks[None].cpu(), chosen, device, initial, watch)[0], choice


def _for_all_frames(result: Result, solved: list[int], count: int) -> Result:
    """Extend the `result` of the frames `solved` to all. The others get an impulse, and no shift."""
    if len(solved) == count:
        return result
    places = {frame: place for place, frame in enumerate(solved)}
    index = torch.tensor(
        [places.get(frame, -1) for frame in range(count)], device=result.kernel.device
    )
    unused, middle = index < 0, result.kernel.shape[-1] // 2
    marked = unused.view(-1, *[1] * (result.kernel.ndim - 1))
    kernel: Tensor = result.kernel[index] * ~marked
    kernel[..., middle, middle] += marked[..., 0, 0]
    mixture = result.mixture
    if mixture:
        rows = index[:, None]
        mixture = with_impulses(mixture[rows], unused)[:, 0]  # type: ignore[index]
    return replace(
        result, kernel=kernel, mixture=mixture, shifts=result.shifts[index] * ~unused[:, None]
    )
