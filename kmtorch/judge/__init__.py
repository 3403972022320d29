"""Selecting among kernels, and saying how far the chosen one can be trusted."""
