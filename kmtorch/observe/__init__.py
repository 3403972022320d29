"""What is measured of an image before any kernel: its scale, its noise and its mask."""
