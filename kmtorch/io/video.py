"""AVI, MP4 and MOV, through PyAV."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from kmtorch.io import arrays, cicp
from kmtorch.io.picture import Array, cause, check_size
from kmtorch.libraries import needed

# Named outright, since FFmpeg would follow a playlist in a file of any name.
DEMUXERS = {"AVI": "avi", "MP4": "mov", "MOV": "mov"}


# EXIF's orientations, by the signs of a display matrix's four entries that turn and mirror.
_ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


def _orientation(frame: Any) -> int:
    """Return a frame's EXIF orientation, from the turn and the mirror that a phone stores apart."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return 1
    turn = np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]].astype(float)
    return _ORIENTATIONS.get(
        tuple(np.rint(turn / (np.abs(turn).max() or 1)).astype(int).tolist()), 1
    )


class Video:
    def __init__(self, path: Path, kind: str, max_pixels: int) -> None:
        self.path, self.kind = path, kind
        self.remark: str | None = None
        self.mosaic: str | None = None
        self.aspect = 1.0  # a pixel's width over its height, as stored
        self.cicp: cicp.Cicp | None = None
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
        self.orientation = _orientation(first)
        self.interlaced = bool(first.interlaced_frame)

    def _decoded(self, max_pixels: int) -> Iterator[Any]:
        av = needed("av", "video")
        # Before version 19, a title that is not UTF-8 would stop the reading.
        lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
        with self.path.open("rb") as file:
            try:
                container = av.open(file, "r", DEMUXERS[self.kind], **lenient)
            except (av.FFmpegError, OSError):
                raise ValueError(f"it is damaged, or no {self.kind} video") from None
            with container:
                if not container.streams.video:
                    raise ValueError("it has no video stream")
                stream = container.streams.video[0]
                check_size(stream.codec_context.width * stream.codec_context.height, max_pixels)
                self.aspect = float(stream.sample_aspect_ratio or 1)
                codec = stream.codec_context
                self.cicp = cicp.unusual(
                    *(getattr(codec, n, 0) for n in ("color_primaries", "color_trc"))
                )
                yield from self._frames(container, stream, av.FFmpegError)

    def _frames(self, container: Any, stream: Any, failure: type[Exception]) -> Iterator[Any]:
        """Yield the frames. A packet that cannot be decoded costs only its own."""
        count = packets = damaged = 0
        try:
            for packet in container.demux(stream):
                packets += packet.size > 0
                try:
                    frames = packet.decode()
                except failure:
                    frames, damaged = [], damaged + 1
                count += len(frames)
                yield from frames
        except failure as error:
            if not count:
                raise
            self.remark = f"only its first {count} frames can be read: {cause(error)}"
            return
        if packets < stream.frames:
            self.remark = f"only {count} of its {stream.frames} frames hold a picture"
        elif damaged:
            self.remark = f"{damaged} of its {count + damaged} frames are damaged, and are skipped"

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
