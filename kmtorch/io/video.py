"""AVI, MP4 and MOV, through PyAV."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from kmtorch import arrays
from kmtorch.io.picture import Array, check_size

# Named outright, since FFmpeg would follow a playlist in a file of any name.
DEMUXERS = {"AVI": "avi", "MP4": "mov", "MOV": "mov"}


class Video:
    def __init__(self, path: Path, kind: str, max_pixels: int) -> None:
        self.path, self.kind = path, kind
        self.remark: str | None = None
        self.mosaic: str | None = None
        self.aspect = 1.0  # a pixel's width over its height, as stored
        first = next(self._decoded(max_pixels), None)
        if first is None:
            raise ValueError("it holds no frame")
        self.max_pixels, self.size = max_pixels, (first.width, first.height)
        parts = [part for part in first.format.components if not part.is_alpha]
        deep = max(part.bits for part in parts) > 8
        self.dtype: np.dtype[Any] = np.dtype("uint16" if deep else "uint8")
        self.grey = len(parts) == 1
        if first.format.has_palette:
            palette = first.to_ndarray()[1][:, 1:]
            self.grey = bool((palette == palette[:, :1]).all())
        self.turns = round(getattr(first, "rotation", 0) / 90)  # a phone stores its pose apart
        self.interlaced = bool(first.interlaced_frame)

    def _decoded(self, max_pixels: int) -> Iterator[Any]:
        try:
            import av
        except ImportError:
            raise ValueError('video needs PyAV: pip install "kmtorch[video]"') from None
        with self.path.open("rb") as file:
            try:
                container = av.open(file, "r", DEMUXERS[self.kind])
            except (av.FFmpegError, OSError):
                raise ValueError(f"it is damaged, or no {self.kind} video") from None
            with container:
                if not container.streams.video:
                    raise ValueError("it has no video stream")
                stream, count = container.streams.video[0], 0
                check_size(stream.width * stream.height, max_pixels)
                self.aspect = float(stream.sample_aspect_ratio or 1)
                try:
                    for frame in container.decode(stream):
                        count += 1
                        yield frame
                except av.FFmpegError as error:
                    if not count:
                        raise
                    self.remark = f"only its first {count} frames can be read: {error.strerror}"
                if not self.remark and self.kind == "AVI" and count < stream.frames:
                    self.remark = f"only {count} of its {stream.frames} frames hold a picture"

    def _array(self, frame: Any) -> Array:
        if (frame.width, frame.height) != self.size:
            raise ValueError("its frames change in size")
        deep = self.dtype.itemsize > 1
        if self.grey and not frame.format.has_palette:
            return frame.to_ndarray(format="gray16le" if deep else "gray")[..., None]
        return frame.to_ndarray(format="rgb48le" if deep else "rgb24")[..., : 1 if self.grey else 3]

    def __iter__(self) -> Iterator[Tensor]:
        for frame in self._decoded(self.max_pixels):
            yield arrays.to_floats(self._array(frame).transpose(2, 0, 1))
