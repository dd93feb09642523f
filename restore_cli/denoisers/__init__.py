"""Denoisers. Each takes a float32 (channels, height, width) image and σ, on a scale of 255."""

from collections.abc import Callable

from restore_cli.imaging import Array

Denoiser = Callable[[Array, float], Array]
