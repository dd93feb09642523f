"""Between images and a network's features, which have half their resolution.

Each 2×2 square of an image is one pixel of the features, where its four phases are four channels.
"""

from functools import cache
from itertools import product

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods.network.jit import Code, Compiled, Floats, Index, host
from restore_cli.methods.network.layers import BAND, whole_lines
from restore_cli.threads import each, in_pieces


def _local_mean(image: Array) -> Array:
    """At half resolution, over the 6×6 pixels around, or those of them that are in the image."""
    pairs = image[::2] + image[1::2]
    sums = np.pad(pairs[:, ::2] + pairs[:, 1::2], 1)
    sums = sums[:-2] + sums[1:-1] + sums[2:]
    means = (sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]) / 36
    means[[0, -1]] *= 6 / 4
    means[:, [0, -1]] *= 6 / 4
    return np.asarray(means)


def _squares(row: Index, column: Index, height: Index, width: Index, count: int) -> list[Index]:
    """Where a pixel of the features has its phases, in each of `count` channels of an image."""
    corner, plane = (row * width * 2 + column) * 2, height * width * 4
    places = product(range(count), (0, 1), (0, 1))
    return [
        corner + plane * channel + width * (2 * down) + across for channel, down, across in places
    ]


class Phases:
    """For an estimate of so many channels."""

    def __init__(self, channels: int) -> None:
        inputs, outputs = whole_lines(8 * channels + 7), whole_lines(4 * channels)

        def pack(
            code: Code,
            estimate: Floats,
            steps: Floats,
            coarse: Floats,
            features: Floats,
            rows: Index,
            height: Index,
            width: Index,
        ) -> None:
            for row in code.loop(rows):
                for column in code.loop(width):
                    places = _squares(row, column, height, width, channels + 1)
                    own = coarse + row * width + column
                    halved = [own.single(height * width * n) for n in range(channels + 3)]
                    detail = [
                        estimate.single(at) - halved[n // 4] for n, at in enumerate(places[:-4])
                    ]
                    cautious = [steps.single(at) for at in places[:-4]]
                    bolder = [steps.single(at) - cautious[n] for n, at in enumerate(places[-4:])]
                    pixel = features + (row * (width + 2) + column) * inputs
                    pixel[inputs - host().lanes] = code.zero()  # the last channel is spare
                    for n, value in enumerate([*detail, *cautious, *bolder, *halved[channels:]]):
                        pixel[n] = value

        def add(
            code: Code, features: Floats, estimate: Floats, rows: Index, height: Index, width: Index
        ) -> None:
            for row in code.loop(rows):
                for column in code.loop(width):
                    pixel = features + (row * (width + 2) + column) * outputs
                    for n, at in enumerate(_squares(row, column, height, width, channels)):
                        estimate[at] = estimate.single(at) + pixel.single(n)

        self._pack, self._add = Compiled(pack), Compiled(add)

    def pack(self, estimate: Array, steps: Array, levels: Array, features: Array) -> None:
        """Write the local contrast, the cautious steps, what the bold one adds, and the levels."""
        assert estimate.flags.c_contiguous and steps.shape[1:] == estimate.shape[1:]
        assert estimate.shape[1:] == tuple(2 * side - 4 for side in features.shape[:2])
        steps = np.ascontiguousarray(steps)
        coarse = np.array([*each(_local_mean, estimate), *levels])

        def pack(rows: slice) -> None:
            top = rows.start
            images = estimate[:, 2 * top :], steps[:, 2 * top :], coarse[:, top:]
            self._pack(*images, features[1 + top :, 1:], rows.stop - top, *coarse.shape[1:])

        in_pieces(pack, coarse.shape[1], features.size, BAND)

    def add(self, features: Array, estimate: Array) -> None:
        """Add the network's output to the estimate, in place."""
        height, width = (side - 2 for side in features.shape[:2])
        assert estimate.flags.c_contiguous and estimate.shape[1:] == (2 * height, 2 * width)

        def add(rows: slice) -> None:
            top = rows.start
            self._add(
                features[1 + top :, 1:], estimate[:, 2 * top :], rows.stop - top, height, width
            )

        in_pieces(add, height, features.size, BAND)


phases_of = cache(Phases)
