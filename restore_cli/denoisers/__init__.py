"""Denoisers: functions of a float32 (channels, height, width) image and σ, on a 0..255 scale."""

from collections.abc import Callable

from restore_cli.imaging import Array

Denoiser = Callable[[Array, float], Array]
