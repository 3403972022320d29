"""Kernel models, and the energy that they are fitted to."""
