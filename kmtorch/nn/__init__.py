"""Layers on (B, C, H, W), for use inside a network."""

from kmtorch.nn.blind import BlindDeblur
from kmtorch.nn.linear import Deconvolve, MixtureBlur

__all__ = ["BlindDeblur", "Deconvolve", "MixtureBlur"]
