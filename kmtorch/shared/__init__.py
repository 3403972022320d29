"""One blur for many images. Their tiles are laid side by side, and fitted as one image."""
