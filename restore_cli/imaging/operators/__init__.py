"""Convolution operators and their adjoints, for 2-D, 3-D and spatially varying PSFs."""
