"""Compiled pixel unshuffle and pixel shuffle, between images and half-resolution feature maps.

Each 2×2 block of an image becomes one pixel of the feature maps, with the block's four pixels as
four channels (space-to-depth).
"""

from functools import cache
from itertools import product

import numpy as np

from restore_cli.imaging import Array
from restore_cli.methods.network.jit import Code, Compiled, Floats, Index, host
from restore_cli.methods.network.layers import BAND_SIZE, padded_channels
from restore_cli.methods.network.portable import local_mean
from restore_cli.threads import each, in_pieces


def _block_offsets(
    row: Index, column: Index, height: Index, width: Index, count: int
) -> list[Index]:
    """Return the flat offsets of one 2×2 block in each of an image's `count` channels."""
    corner, plane = (row * width * 2 + column) * 2, height * width * 4
    places = product(range(count), (0, 1), (0, 1))
    return [
        corner + plane * channel + width * (2 * down) + across for channel, down, across in places
    ]


class PixelShuffle:
    """The network's input and output steps, compiled for an image with this many channels."""

    def __init__(self, channels: int) -> None:
        inputs, outputs = padded_channels(8 * channels + 7), padded_channels(4 * channels)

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
                    places = _block_offsets(row, column, height, width, channels + 1)
                    own = coarse + row * width + column
                    halved = [own.single(height * width * n) for n in range(channels + 3)]
                    detail = [
                        estimate.single(at) - halved[n // 4] for n, at in enumerate(places[:-4])
                    ]
                    cautious = [steps.single(at) for at in places[:-4]]
                    bolder = [steps.single(at) - cautious[n] for n, at in enumerate(places[-4:])]
                    pixel = features + (row * (width + 2) + column) * inputs
                    pixel[inputs - host().lanes] = code.zero()  # the last channel is padding
                    for n, value in enumerate([*detail, *cautious, *bolder, *halved[channels:]]):
                        pixel[n] = value

        def add(
            code: Code, features: Floats, estimate: Floats, rows: Index, height: Index, width: Index
        ) -> None:
            for row in code.loop(rows):
                for column in code.loop(width):
                    pixel = features + (row * (width + 2) + column) * outputs
                    for n, at in enumerate(_block_offsets(row, column, height, width, channels)):
                        estimate[at] = estimate.single(at) + pixel.single(n)

        self._pack, self._add = Compiled(pack), Compiled(add)

    def pack(self, estimate: Array, steps: Array, levels: Array, features: Array) -> None:
        """Write the network's inputs into `features`.

        They are the estimate minus its local mean, the strongly regularized steps, the weakly
        regularized step minus the first of those, and the noise levels.
        """
        assert estimate.flags.c_contiguous and steps.shape[1:] == estimate.shape[1:]
        assert estimate.shape[1:] == tuple(2 * side - 4 for side in features.shape[:2])
        steps = np.ascontiguousarray(steps)
        coarse = np.array([*each(local_mean, estimate), *levels])

        def pack(rows: slice) -> None:
            top = rows.start
            images = estimate[:, 2 * top :], steps[:, 2 * top :], coarse[:, top:]
            self._pack(*images, features[1 + top :, 1:], rows.stop - top, *coarse.shape[1:])

        in_pieces(pack, coarse.shape[1], features.size, BAND_SIZE)

    def add(self, features: Array, estimate: Array) -> None:
        """Add the network's output to the estimate, in place."""
        height, width = (side - 2 for side in features.shape[:2])
        assert estimate.flags.c_contiguous and estimate.shape[1:] == (2 * height, 2 * width)

        def add(rows: slice) -> None:
            top = rows.start
            self._add(
                features[1 + top :, 1:], estimate[:, 2 * top :], rows.stop - top, height, width
            )

        in_pieces(add, height, features.size, BAND_SIZE)


pixel_shuffle_for = cache(PixelShuffle)
