"""Image files to tensors and back, keeping their depth, scale, axes and metadata."""

from kmtorch.io.files import read, write
from kmtorch.io.kernel_files import read_kernel
from kmtorch.io.picture import FileError, FileWarning, Picture
from kmtorch.io.recording import Recording

__all__ = ["FileError", "FileWarning", "Picture", "Recording", "read", "read_kernel", "write"]
