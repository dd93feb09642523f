"""One stage's network in our own layers. `training/network.py` defines it, and the tests hold
this to what ONNX Runtime makes of the same file."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods.network.layers import Convolution, Pointwise, aligned, blank
from restore_cli.methods.network.phases import phases_of
from restore_cli.threads import in_pieces

DETAIL, CAUTIOUS, BOLDER, LEVELS, CORRECTION = 15, 5, 8, 5, 5
"""The usual sizes of the inputs and the output, on the scale of 255, as in training."""


class _Residual:
    def __init__(self, weights: dict[str, Array], name: str) -> None:
        self.first, self.second = (Convolution(weights[f"{name}.{n}"]) for n in ("first", "second"))

    def __call__(self, features: Array, room: Array) -> None:
        self.first(features, room, floor=0)
        self.second(room, features, adds=True)


class UNet:
    def __init__(self, weights: dict[str, Array]) -> None:
        self.width, channels = len(weights["head"]), len(weights["tail"]) // 4
        sizes = np.repeat([DETAIL, CAUTIOUS, BOLDER, LEVELS], [4 * channels, 4 * channels, 4, 3])
        self.phases = phases_of(channels)
        self.head = Convolution(weights["head"] / sizes[:, None, None])
        self.before, self.after = _Residual(weights, "before"), _Residual(weights, "after")
        depth = sum(name.startswith("middle") for name in weights) // 2
        self.middle = [_Residual(weights, f"middle.{n}") for n in range(depth)]
        self.tail = Convolution(weights["tail"] * CORRECTION)
        # A pair of neighbours in a fine row is one pixel with twice the channels, so going down or
        # up is a pointwise layer for the even rows and one for the odd.
        down = weights["down"].transpose(2, 3, 1, 0)
        up = weights["up"].reshape(self.width, 2, 2, -1).transpose(1, 3, 2, 0)
        self.down, self.up = (
            [Pointwise(rows.reshape(2 * self.width, -1)) for rows in way] for way in (down, up)
        )

    def _coarse_level(self, features: Array, room: Array) -> None:
        height, width = (side // 2 - 1 for side in features.shape[:2])
        pairs = [features[first:-1:2, 1:-1].reshape(height, width, -1) for first in (1, 2)]
        coarse, spare = (blank(height, width, 2 * self.width, half) for half in np.split(room, 2))
        inner = coarse[1:-1, 1:-1]

        def descend(rows: slice) -> None:
            inner[rows] = 0
            for down, fine in zip(self.down, pairs, strict=True):
                down(fine[rows], inner[rows])

        def ascend(rows: slice) -> None:
            for up, fine in zip(self.up, pairs, strict=True):
                up(inner[rows], fine[rows])

        in_pieces(descend, height, inner.size)
        for residual in self.middle:
            residual(coarse, spare)
        in_pieces(ascend, height, inner.size)

    def __call__(
        self, estimate: Array, steps: Array, levels: Array, memory: Array | None
    ) -> tuple[Array, Array]:
        """It works in place, on `estimate` and on `memory`."""
        estimate, (height, width) = np.ascontiguousarray(estimate), levels.shape[1:]
        estimate += steps[:-1]
        features = blank(height, width, self.width) if memory is None else memory
        room = aligned((height + 4) * (width + 4) * self.width)  # for all other features, in turn
        inputs = blank(height, width, self.head.inputs, room)
        self.phases.pack(estimate, steps, levels, inputs)
        self.head(inputs, features, adds=memory is not None)
        self.before(features, blank(height, width, self.width, room))
        self._coarse_level(features, room)
        self.after(features, blank(height, width, self.width, room))
        self.tail(features, outputs := blank(height, width, self.tail.outputs, room))
        self.phases.add(outputs, estimate)
        return estimate, features
