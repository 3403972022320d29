"""Image files to tensors and back, keeping their depth, scale, axes and metadata."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kmtorch.io.files import read, write
    from kmtorch.io.kernel_files import read_kernel
    from kmtorch.io.picture import FileError, FileWarning, Picture
    from kmtorch.io.recording import Recording

__all__ = ["FileError", "FileWarning", "Picture", "Recording", "read", "read_kernel", "write"]

# Imported on first use, so that the command line's help does not wait for the image libraries.
_HOMES = {
    "read": "files",
    "write": "files",
    "read_kernel": "kernel_files",
    "Recording": "recording",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'kmtorch.io' has no attribute {name!r}")
    return getattr(import_module(f"kmtorch.io.{_HOMES.get(name, 'picture')}"), name)


def __dir__() -> list[str]:
    return __all__
