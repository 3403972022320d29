"""SER, the planetary cameras' format: a header of 178 bytes, and then the frames as they are."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from kmtorch.io.formats import PATTERNS
from kmtorch.io.picture import Array, check_size

HEADER = 178
MOSAICS = dict(enumerate(PATTERNS, 8))
GREY, RGB, BGR = 0, 100, 101
SAMPLES = 5  # frames that tell the byte order


class Ser:
    interlaced, aspect, orientation, cicp = False, 1.0, 1, None

    def __init__(self, path: Path, max_pixels: int) -> None:
        self.path = path
        with path.open("rb") as file:
            header = file.read(HEADER)
        if len(header) < HEADER or b"-RECORDER" not in header[:14]:
            raise ValueError("it is named as SER, but has no SER header")
        self.colour, flag, width, height, bits, count = struct.unpack_from("<6i", header, 18)
        if self.colour not in (GREY, RGB, BGR, *MOSAICS):
            raise ValueError(
                f"its colour code {self.colour} is none of grey, RGB Bayer, RGB or BGR"
            )
        if min(width, height) < 1 or not 1 <= bits <= 16 or count < 0:
            raise ValueError(
                f"its header is damaged: {count} frames of {width}×{height}, {bits} bits"
            )
        check_size(width * height, max_pixels)
        self.mosaic = MOSAICS.get(self.colour)
        self.shape = height, width, 3 if self.colour in (RGB, BGR) else 1
        self.dtype: np.dtype[Any] = np.dtype("uint8" if bits <= 8 else "uint16")
        self.bytes = height * width * self.shape[2] * self.dtype.itemsize
        present = (path.stat().st_size - HEADER) // self.bytes
        # A recorder that was cut off never wrote its count.
        self.count = min(count or present, present)
        if not self.count:
            raise ValueError("it holds no whole frame")
        cut = f"it is cut short, and holds {present} of its {count} frames"
        self.remark = cut if present < count else None

        samples = list(self._stored(self.dtype.newbyteorder("<"), max(1, self.count // SAMPLES)))
        self.stored = self.dtype.newbyteorder(_byte_order(samples, flag))
        # Some cameras' 12 bits are the low ones, as specified, and others' the high ones.
        # Any frame may be the one that shows it.
        self.white = int(np.iinfo(self.dtype).max)
        if 2**bits <= self.white and all(
            frame.max() < 2**bits for frame in self._stored(self.stored)
        ):
            self.white = 2**bits - 1

    def _stored(self, dtype: np.dtype[Any], stride: int = 1) -> Iterator[Array]:
        with self.path.open("rb") as file:
            for index in range(0, self.count, stride):
                file.seek(HEADER + index * self.bytes)
                yield np.frombuffer(file.read(self.bytes), dtype).reshape(self.shape)

    def __iter__(self) -> Iterator[Tensor]:
        for stored in self._stored(self.stored):
            frame = torch.from_numpy(stored.astype(np.float32) / self.white).permute(2, 0, 1)
            yield (frame.flip(0) if self.colour == BGR else frame).contiguous()


def _byte_order(samples: list[Array], flag: int) -> Literal["<", ">"]:
    """Tell the byte order from samples read as little-endian: the low byte changes more.

    The specification has the flag 1 for little-endian, and most writers have it 0, so it only
    decides where the pixels cannot. Pixels two apart are compared, which share a mosaic's colour.
    """
    first = second = 0
    for sample in samples:
        near, far = sample[:, 2:].astype(np.int32), sample[:, :-2].astype(np.int32)
        first += int(np.abs((near & 255) - (far & 255)).sum())
        second += int(np.abs((near >> 8) - (far >> 8)).sum())
    # With one byte constant, dim counts cannot be told from 8 bits in the high byte.
    if first == second or min(first, second) == 0:
        return ">" if flag else "<"
    return "<" if first > second else ">"
