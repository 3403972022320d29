"""A file of many frames, read one at a time."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from kmtorch.config import checks, limits
from kmtorch.io import cicp, scan
from kmtorch.io.bayer import check_grey, demosaic, guessed_patterns
from kmtorch.io.formats import RECORDINGS, check_bayer, recording_format
from kmtorch.io.picture import Metadata, Picture, blaming, check_size, upright
from kmtorch.io.ser import Ser
from kmtorch.io.video import Video

SAMPLES = 8  # the first frames tell a mosaic, and combing that no flag marks


class Recording:
    """A SER, AVI, MP4 or MOV file, which yields its frames (C, H, W) with values from 0 to 1.

    Each iteration reads the file anew. An interlaced frame comes as its two fields, pixels that are
    not square are made so, and a Bayer mosaic comes in colour.

    Args:
        path: The file. Any but SER needs the extra `video`.
        max_pixels: The most that one frame may have.
        bayer: The mosaic's pattern, such as "RGGB", or "none". By default the file or its pixels
            tell.

    Raises:
        FileError: If the file cannot be read.

    Examples:
        >>> kmtorch.deblur_frames(kmtorch.io.Recording("moon.ser"), best="10%")  # doctest: +SKIP
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        max_pixels: int = limits.PIXELS,
        bayer: str | None = None,
    ) -> None:
        self.path, self._limit = Path(path), checks.whole("max_pixels", max_pixels, 1)
        self._mask: Tensor | None = None  # (1, H, W): which pixels count
        bayer = None if bayer is None else check_bayer("bayer", bayer)
        with blaming(self.path, "read it"):
            if (kind := recording_format(self.path)) is None:
                raise ValueError(f"a recording's name ends in one of {', '.join(RECORDINGS)}")
            self._kind, self._remarks = kind, list[str]()
            self._frames: Ser | Video = (
                Ser(self.path, max_pixels) if kind == "SER" else Video(self.path, kind, max_pixels)
            )
            self._inspect(bayer)

    def _inspect(self, bayer: str | None) -> None:
        source, first = self._frames, list(itertools.islice(self._frames, SAMPLES))
        grey = all((frame == frame[:1]).all() for frame in first)
        down, across = (
            sum(scan.alternates(f, dim) for f in first) > len(first) / 2 for dim in (1, 2)
        )
        if bayer not in (None, "none"):
            check_grey(grey)
        self._mosaic = None if bayer == "none" else bayer or source.mosaic
        if not (bayer or self._mosaic) and grey and down and across:
            self._mosaic, other = guessed_patterns(torch.stack(first).mean((0, 1)))
            self._remarks.append(
                f"it looks like a Bayer mosaic, and is read as {self._mosaic}; "
                f"if red and blue come out swapped, give --bayer {other}"
            )
        self._interlaced = not self._mosaic and (source.interlaced or (down and not across))
        if self._interlaced:
            self._remarks.append("it is interlaced, so each frame is read as its two fields")
        if source.cicp and (name := cicp.HDR.get(source.cicp[1])):
            self._remarks.append(f"it is HDR ({name}), and its code values are read as they are")
        if not 1 / scan.MOST_ASPECT <= source.aspect <= scan.MOST_ASPECT:
            raise ValueError(f"its pixel aspect of {source.aspect:.3g} is none that a camera has")
        if source.aspect != 1:
            self._remarks.append(
                f"its pixel aspect is {source.aspect:.3g}, so it is resampled to square pixels"
            )

    @property
    def remark(self) -> str | None:
        """What was guessed or changed; and once it has been read through, what could not be read."""
        return "; ".join(filter(None, [*self._remarks, self._frames.remark])) or None

    def __iter__(self) -> Iterator[Tensor]:
        with blaming(self.path, "read it"):
            for stored in self._frames:
                whole = demosaic(stored[0], self._mosaic).clamp_(0, 1) if self._mosaic else stored
                for field in scan.fields(whole) if self._interlaced else [whole]:
                    frame = scan.squared(field, self._frames.aspect)
                    if (orientation := self._frames.orientation) != 1:
                        frame = torch.from_numpy(upright(frame.numpy(), orientation).copy())
                    yield frame if self._mask is None else frame.where(self._mask, torch.nan)

    def _picture(self, count: int | None = None) -> Picture:
        """Return the first `count` frames, or all, as the pages of a picture."""
        frames: list[Tensor] = []
        with blaming(self.path, "read it"):
            for frame in self:
                frames.append(frame)
                check_size(len(frames) * frame[0].numel(), self._limit)
                if len(frames) == count:
                    break
        return Picture(
            torch.stack(frames),
            self._kind,
            self._frames.dtype,
            Metadata(cicp=self._frames.cicp),
            {"T": len(frames)},
        )
