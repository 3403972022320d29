"""The versioned JSON in which mixtures and fields are kept."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from kmtorch.config import checks
from kmtorch.io.atomic import Opener, writing

T = TypeVar("T")
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def save(
    path: str | os.PathLike[str], content: Mapping[str, Any], opener: Opener = writing
) -> None:
    with opener(Path(path)) as file:
        file.write(json.dumps(content).encode() + b"\n")


def load(path: str | os.PathLike[str], what: str, build: Callable[[Any], T]) -> T:
    try:
        return build(json.loads(Path(path).read_bytes()))
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path}: not a readable kmtorch {what}: {cause}") from error


def text(path: Path) -> str:
    """Return a text file's content, from any form of Unicode. A legacy code page would be a guess."""
    data = path.read_bytes()
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as that") from None


def check_header(content: Any, name: str, newest: int) -> None:
    if not isinstance(content, dict):
        raise ValueError("it holds no JSON object")
    if content["format"] != name:
        raise ValueError(f"its format is {content['format']!r}")
    checks.version(content["version"], newest)


def dtype_name(values: Tensor) -> str:
    return "float64" if values.dtype == torch.float64 else "float32"


def numbers(content: Any, key: str) -> Tensor:
    dtype = DTYPES[checks.choice("dtype", content["dtype"], DTYPES)]
    try:
        values = torch.tensor(content[key], dtype=dtype, device="cpu")
    except (TypeError, ValueError):
        raise ValueError(f"{key} is no regular array of numbers") from None
    if not values.numel() or not values.isfinite().all():
        raise ValueError(f"{key} is empty or not finite")
    return values
