"""One stage's U-Net, built from the compiled layers.

`training/network.py` defines the architecture. The tests compare this implementation with ONNX
Runtime on the same model files.
"""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods.network.layers import Convolution, Pointwise, aligned_empty, bordered
from restore_cli.methods.network.shuffle import pixel_shuffle_for
from restore_cli.methods.network.weights import OUTPUT_SCALE, input_scales
from restore_cli.threads import in_pieces


class _ResidualBlock:
    def __init__(self, weights: dict[str, Array], name: str) -> None:
        self.first, self.second = (Convolution(weights[f"{name}.{n}"]) for n in ("first", "second"))

    def __call__(self, features: Array, scratch: Array) -> None:
        self.first(features, scratch, minimum=0)
        self.second(scratch, features, adds=True)


class CompiledUNet:
    """A two-level U-Net whose intermediate feature maps share one scratch buffer."""

    def __init__(self, weights: dict[str, Array]) -> None:
        self.width, channels = len(weights["head"]), len(weights["tail"]) // 4
        self.shuffle = pixel_shuffle_for(channels)
        self.head = Convolution(weights["head"] / input_scales(channels)[:, None, None])
        self.before, self.after = (
            _ResidualBlock(weights, "before"),
            _ResidualBlock(weights, "after"),
        )
        depth = sum(name.startswith("middle") for name in weights) // 2
        self.middle = [_ResidualBlock(weights, f"middle.{n}") for n in range(depth)]
        self.tail = Convolution(weights["tail"] * OUTPUT_SCALE)
        # Two neighbouring pixels of a row can be read as one pixel with twice the channels. The
        # strided layers then become one pointwise layer for even rows and one for odd rows.
        down = weights["down"].transpose(2, 3, 1, 0)
        up = weights["up"].reshape(self.width, 2, 2, -1).transpose(1, 3, 2, 0)
        self.down, self.up = (
            [Pointwise(rows.reshape(2 * self.width, -1)) for rows in way] for way in (down, up)
        )

    def _coarse_level(self, features: Array, scratch: Array) -> None:
        height, width = (side // 2 - 1 for side in features.shape[:2])
        pairs = [features[first:-1:2, 1:-1].reshape(height, width, -1) for first in (1, 2)]
        coarse, spare = (
            bordered(height, width, 2 * self.width, half) for half in np.split(scratch, 2)
        )
        inner = coarse[1:-1, 1:-1]

        def downsample(rows: slice) -> None:
            inner[rows] = 0
            for down, fine in zip(self.down, pairs, strict=True):
                down(fine[rows], inner[rows])

        def upsample(rows: slice) -> None:
            for up, fine in zip(self.up, pairs, strict=True):
                up(inner[rows], fine[rows])

        in_pieces(downsample, height, inner.size)
        for residual in self.middle:
            residual(coarse, spare)
        in_pieces(upsample, height, inner.size)

    def __call__(
        self, estimate: Array, steps: Array, levels: Array, memory: Array | None
    ) -> tuple[Array, Array]:
        """Return the next estimate and feature maps. `estimate` and `memory` are overwritten."""
        estimate, (height, width) = np.ascontiguousarray(estimate), levels.shape[1:]
        estimate += steps[:-1]
        features = bordered(height, width, self.width) if memory is None else memory
        scratch = aligned_empty((height + 4) * (width + 4) * self.width)
        inputs = bordered(height, width, self.head.inputs, scratch)
        self.shuffle.pack(estimate, steps, levels, inputs)
        self.head(inputs, features, adds=memory is not None)
        self.before(features, bordered(height, width, self.width, scratch))
        self._coarse_level(features, scratch)
        self.after(features, bordered(height, width, self.width, scratch))
        self.tail(features, outputs := bordered(height, width, self.tail.outputs, scratch))
        self.shuffle.add(outputs, estimate)
        return estimate, features
