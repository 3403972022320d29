"""The checks and measurements of `kmtorch doctor`."""
