"""Sizes past which a request is refused at once. Each is far above real use. Free of torch."""

PIXELS = 200_000_000  # of a file, over all pages; a colour image of this size needs about 14 GB
KERNEL_SIZE = 2047
COMPONENTS = 512  # merging them takes the cube of their count
KERNEL_VALUES = 2**29  # components × kernel pixels, drawn at once: 2 GB
STARTS = 256
STEPS = 100_000  # of any loop
COUNT = 10**9  # any other whole constant of a part
SCENE_SIZE = 8192
BLUR_STRENGTH = 500  # D/r0, or pixels
FRAMES = 100_000  # simulated, per image and strength
RUNS = 20_000  # of a sweep: methods × grid points × seeds
CASES = 1_000_000  # runs × images
