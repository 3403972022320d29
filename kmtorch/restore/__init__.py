"""The last stage: deconvolution with the kernel that was found."""
