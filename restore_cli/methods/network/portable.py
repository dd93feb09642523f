"""One stage's U-Net in plain NumPy, for a machine on which the compiled layers do not work.

It follows `Stage.forward` in `training/network.py`, and is the reference for the compiled layers'
self-test. Feature maps have the shape (height, width, channels).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from restore_cli.imaging import Array
from restore_cli.methods.network.weights import OUTPUT_SCALE, input_scales
from restore_cli.threads import in_pieces


def local_mean(image: Array) -> Array:
    """Average a plane over 6×6 windows at a stride of 2, counting only the pixels inside it."""
    pairs = image[::2] + image[1::2]
    sums = np.pad(pairs[:, ::2] + pairs[:, 1::2], 1)
    sums = sums[:-2] + sums[1:-1] + sums[2:]
    means = (sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]) / 36
    means[[0, -1]] *= 6 / 4
    means[:, [0, -1]] *= 6 / 4
    return np.asarray(means)


def _pixel_unshuffle(features: Array) -> Array:
    """Turn each 2×2 block of pixels into one pixel with four times the channels."""
    height, width, channels = features.shape
    blocks = features.reshape(height // 2, 2, width // 2, 2, channels)
    return blocks.transpose(0, 2, 4, 1, 3).reshape(height // 2, width // 2, 4 * channels)


def _pixel_shuffle(features: Array) -> Array:
    """Invert `_pixel_unshuffle`."""
    height, width, channels = features.shape
    blocks = features.reshape(height, width, channels // 4, 2, 2)
    return blocks.transpose(0, 3, 1, 4, 2).reshape(2 * height, 2 * width, channels // 4)


def _convolve(features: Array, weights: Array) -> Array:
    """Apply a zero-padded 3×3 layer, as one matrix product for each band of rows (im2col)."""
    windows = sliding_window_view(np.pad(features, ((1, 1), (1, 1), (0, 0))), (3, 3), axis=(0, 1))
    matrix = weights.transpose(2, 3, 1, 0).reshape(-1, len(weights))
    result = np.empty((*features.shape[:2], len(weights)), np.float32)

    def convolve_band(rows: slice) -> None:
        patches = np.moveaxis(windows[rows], 2, -1).reshape(-1, len(matrix))
        np.matmul(patches, matrix, out=result[rows].reshape(-1, len(weights)))

    in_pieces(convolve_band, len(features), features.size)
    return result


class PortableUNet:
    """The same function as `unet.CompiledUNet`, to within rounding."""

    def __init__(self, weights: dict[str, Array]) -> None:
        self.weights = weights

    def _pointwise(self, features: Array, name: str) -> Array:
        return np.asarray(features @ self.weights[name].reshape(len(self.weights[name]), -1).T)

    def _add_residual(self, features: Array, name: str) -> None:
        hidden = _convolve(features, self.weights[f"{name}.first"])
        features += _convolve(np.maximum(hidden, 0, out=hidden), self.weights[f"{name}.second"])

    def _head(self, estimate: Array, steps: Array, levels: Array) -> Array:
        planes = np.dstack([*estimate, *steps[:-1], steps[-1] - steps[0]])
        inputs = np.dstack([_pixel_unshuffle(planes), *levels])
        for channel, plane in enumerate(estimate):
            inputs[..., 4 * channel : 4 * channel + 4] -= local_mean(plane)[..., None]
        inputs /= input_scales(len(estimate))
        return _convolve(inputs, self.weights["head"])

    def __call__(
        self, estimate: Array, steps: Array, levels: Array, memory: Array | None
    ) -> tuple[Array, Array]:
        """Return the next estimate, and the feature maps for the next stage."""
        estimate = estimate + steps[:-1]
        features = self._head(estimate, steps, levels)
        if memory is not None:
            features += memory
        self._add_residual(features, "before")
        coarse = self._pointwise(_pixel_unshuffle(features), "down")
        for index in range(sum(name.startswith("middle") for name in self.weights) // 2):
            self._add_residual(coarse, f"middle.{index}")
        features += _pixel_shuffle(self._pointwise(coarse, "up"))
        self._add_residual(features, "after")
        correction = _pixel_shuffle(_convolve(features, self.weights["tail"]))
        return estimate + OUTPUT_SCALE * np.moveaxis(correction, -1, 0), features
