"""What users hand to the public functions: files, pictures, arrays of any kind, and lists of those."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from kmtorch.io import arrays
from kmtorch.result import Origin


class Input(NamedTuple):
    batch: Tensor  # (B, C, H, W)
    back: arrays.Restore  # from such a batch to the input's kind
    batched: bool
    origin: Origin
    encoded: bool | None = None  # whether it holds display values, if a file's tags say

    @property
    def kind(self) -> tuple[object, ...]:
        """What inputs have in common that can share a batch."""
        size = self.origin.picture and self.origin.picture._metadata.pixel_size
        return self.batch.shape, self.batch.dtype, self.batch.device, self.encoded, size

    def check_single(self, number: int) -> None:
        if self.batched:
            raise ValueError(f"a list must hold single images, and entry {number} is a batch")


def is_list(images: Any) -> bool:
    """Return whether this is a list of images, and not the rows of one."""
    if not isinstance(images, list | tuple) or not images:
        return False
    first = images[0]
    if isinstance(first, list | tuple):
        return False
    return getattr(first, "ndim", 2) >= 2 and not isinstance(first, int | float)


def taken(images: Any, channel_axis: int | None = None, name: str = "images") -> Input:
    if not isinstance(images, Tensor | np.ndarray | Image.Image | list | tuple) and not hasattr(
        images, "__array__"
    ):
        from kmtorch import io  # the image libraries are slow to import
        from kmtorch.io.transfer import holds_display_values

        picture = io.read(images) if isinstance(images, str | os.PathLike) else images
        if isinstance(picture, io.Picture):
            if channel_axis is not None:
                raise ValueError("channel_axis is for arrays; io.read takes a file's axes")
            pixels, several = picture._counted(), len(picture.pixels) > 1
            back = (lambda batch: batch) if several else (lambda batch: batch[0])
            return Input(pixels, back, several, Origin(picture), holds_display_values(picture))
    batch, back = arrays.as_batch(images, name, channel_axis=channel_axis)
    return Input(
        batch,
        back,
        np.ndim(images) == 4
        if isinstance(images, list | tuple)
        else getattr(images, "ndim", 2) == 4,
        Origin(None, channel_axis),
    )


def stacked(frames: Sequence[Any], channel_axis: int | None) -> Input:
    """Return a list of frames as one batch, whose way back is that of one frame."""
    each = [taken(frame, channel_axis, "frames") for frame in frames]
    first = each[0]
    for number, one in enumerate(each):
        if one.batch.shape != (1, *first.batch.shape[1:]):
            raise ValueError(
                f"frames must be single images of one shape; frame {number} is "
                f"{tuple(one.batch.shape)}, and frame 0 is {tuple(first.batch.shape)}"
            )
    return first._replace(batch=torch.cat([one.batch.to(first.batch) for one in each]))
