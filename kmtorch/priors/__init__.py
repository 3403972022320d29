"""Latent steps, one to a file."""
