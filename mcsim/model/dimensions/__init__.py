"""Dimensions with more than labels: joint settings, the points of a box, and the axes of paths."""
