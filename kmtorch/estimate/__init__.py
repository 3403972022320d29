"""Estimating the kernel: the alternating loop, coarse to fine, for a batch of candidates."""
