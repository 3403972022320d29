"""The second stage: the alternating loop, its pyramid and its starts."""
