"""One stage's network in our own layers. `training/network.py` defines it, and the tests hold
this to what ONNX Runtime makes of the same file."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.models.layers import Convolution, Pointwise, blank

DETAIL, CAUTIOUS, BOLDER, LEVELS, CORRECTION = 15, 5, 8, 5, 5
"""The usual sizes of the inputs and the output, on the scale of 255, as in training."""


def _phases(image: Array) -> Array:
    """A view of (channels, height, width) as (channels, 2, 2, height / 2, width / 2)."""
    channels, height, width = image.shape
    return image.reshape(channels, height // 2, 2, width // 2, 2).transpose(0, 2, 4, 1, 3)


def _local_mean(phases: Array) -> Array:
    """At half resolution, over the 6×6 pixels around, or those of them that are in the image."""
    sums = np.pad(
        phases[:, 0, 0] + phases[:, 0, 1] + phases[:, 1, 0] + phases[:, 1, 1],
        ((0, 0), (1, 1), (1, 1)),
    )
    sums = sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]
    sums = sums[..., :-2] + sums[..., 1:-1] + sums[..., 2:]
    down, across = (
        np.convolve(np.ones(n, np.float32), np.ones(3, np.float32), "same") for n in sums.shape[1:]
    )
    return np.asarray(sums / (4 * down[:, None] * across))


def _packed(estimate: Array, steps: Array, levels: Array) -> Array:
    """The network's input, as features."""
    count, (height, width) = len(estimate), levels.shape[1:]
    features = blank(height, width, 8 * count + 7)
    planes = np.zeros((features.shape[2], height, width), np.float32)
    detail, cautious, bolder = np.split(
        planes[: 8 * count + 4].reshape(-1, 2, 2, height, width), [count, 2 * count]
    )
    np.subtract(_phases(estimate), _local_mean(_phases(estimate))[:, None, None], out=detail)
    cautious[:] = _phases(steps[:-1])
    np.subtract(_phases(steps[-1:]), cautious[:1], out=bolder)
    planes[8 * count + 4 : 8 * count + 7] = levels
    for row in range(height):  # a row at a time stays in the cache
        features[row + 1, 1:-1] = planes[:, row].T
    return features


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
            [Pointwise(rows.reshape(2 * self.width, -1)) for rows in each] for each in (down, up)
        )

    def _coarse_level(self, features: Array) -> None:
        height, width = (side // 2 - 1 for side in features.shape[:2])
        pairs = [features[first:-1:2, 1:-1].reshape(height, width, -1) for first in (1, 2)]
        coarse, room = (blank(height, width, 2 * self.width) for _ in range(2))
        coarse[:] = 0
        for down, rows in zip(self.down, pairs, strict=True):
            down(rows, coarse[1:-1, 1:-1])
        for residual in self.middle:
            residual(coarse, room)
        for up, rows in zip(self.up, pairs, strict=True):
            up(coarse[1:-1, 1:-1], rows)

    def __call__(
        self, estimate: Array, steps: Array, levels: Array, memory: Array | None
    ) -> tuple[Array, Array]:
        estimate, (height, width) = estimate + steps[:-1], levels.shape[1:]
        estimate = np.ascontiguousarray(estimate)
        features = blank(height, width, self.width) if memory is None else memory
        self.head(_packed(estimate, steps, levels), features, adds=memory is not None)
        room = blank(height, width, self.width)
        self.before(features, room)
        self._coarse_level(features)
        self.after(features, room)
        self.tail(features, room := blank(height, width, self.tail.outputs))
        for index, phase in enumerate(np.ndindex(len(estimate), 2, 2)):
            _phases(estimate)[phase] += room[1:-1, 1:-1, index]
        return estimate, features
