"""Blur that changes across the image: a field of mixtures, fitted on patches."""
