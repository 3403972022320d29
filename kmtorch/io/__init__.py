"""Image files to tensors and back, keeping their depth, scale and metadata."""

from kmtorch.io.files import read, read_kernel, write
from kmtorch.io.picture import FileError, Picture
from kmtorch.io.recording import Recording

__all__ = ["FileError", "Picture", "Recording", "read", "read_kernel", "write"]
