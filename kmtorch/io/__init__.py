"""Image files to tensors and back, keeping their depth, scale and metadata."""

from kmtorch.io.files import read, read_kernel, write
from kmtorch.io.picture import FileError, Picture

__all__ = ["FileError", "Picture", "read", "read_kernel", "write"]
