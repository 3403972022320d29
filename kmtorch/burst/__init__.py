"""Ranking, aligning and stacking the frames of a burst."""
