"""A file of many frames, read one at a time."""

import os
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from kmtorch import checks, limits
from kmtorch.formats import RECORDINGS, recording_format
from kmtorch.io.picture import Metadata, Picture, blaming, check_size
from kmtorch.io.ser import Ser
from kmtorch.io.video import Video


class Recording:
    """A SER, AVI, MP4 or MOV file. Each iteration reads its frames (C, H, W) anew, from 0 to 1.

    `max_pixels` limits one frame.
    """

    def __init__(self, path: str | os.PathLike[str], *, max_pixels: int = limits.PIXELS) -> None:
        self.path, self._limit = Path(path), checks.whole("max_pixels", max_pixels, 1)
        self._mask: Tensor | None = None  # (1, H, W): which pixels count
        with blaming(self.path, "read it"):
            if (kind := recording_format(self.path)) is None:
                raise ValueError(f"a recording's name ends in one of {', '.join(RECORDINGS)}")
            self._kind = kind
            self._frames: Ser | Video = (
                Ser(self.path, max_pixels) if kind == "SER" else Video(self.path, kind, max_pixels)
            )

    @property
    def remark(self) -> str | None:
        """Once it has been read through: what could not be, if anything."""
        return self._frames.remark

    def __iter__(self) -> Iterator[Tensor]:
        with blaming(self.path, "read it"):
            for frame in self._frames:
                yield frame if self._mask is None else frame.where(self._mask, torch.nan)

    def _picture(self, count: int | None = None) -> Picture:
        """The first `count` frames, or all, as pages."""
        frames: list[Tensor] = []
        with blaming(self.path, "read it"):
            for frame in self:
                frames.append(frame)
                check_size(len(frames) * frame[0].numel(), self._limit)
                if len(frames) == count:
                    break
        return Picture(
            torch.stack(frames), self._kind, self._frames.dtype, Metadata(), {"T": len(frames)}
        )
