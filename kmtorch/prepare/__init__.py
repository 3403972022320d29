"""Observing an image: all that is known of it before any kernel."""
