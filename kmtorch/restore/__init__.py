"""Restoring the image, by deconvolution with the chosen kernel."""
