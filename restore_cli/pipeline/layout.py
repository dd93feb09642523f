"""How a plane is cut into tiles, to suit the memory, the method and the PSF."""

import math

from restore_cli import container
from restore_cli.errors import InputError
from restore_cli.imaging import tiles
from restore_cli.imaging.model import Field
from restore_cli.methods import Method
from restore_cli.pipeline.settings import DEFAULT_MEMORY, RUNTIME, Restoration

MODEST = 2**28
"""Bytes that tiles may take where the image alone has used up the budget."""
LARGEST_TILE = 2_200_000
"""In pixels. Larger tiles are slower, as they leave the cache."""
HEADROOM = 0.75
"""The part of the spare memory that tiles beyond the second may fill: threads' heaps add to it."""
VARYING_COST = 1.5
"""What a varying blur's patches add to a method's memory, as a factor."""
FIELD_TILES = 4
"""Along each side, for a method that takes one kernel: a lens's PSF changes little within one."""


def _bytes_per_pixel(channels: int, field: Field, method: Method) -> int:
    per_pixel = method.bytes_per_sample * channels + method.bytes_per_pixel
    return round(per_pixel * (VARYING_COST if field.varies else 1))


def _spare_bytes(settings: Restoration) -> int:
    budget = settings.memory or DEFAULT_MEMORY
    return max(budget - RUNTIME - settings.resident_bytes, min(budget // 4, MODEST))


def at_once(cut: list[tiles.Tile], channels: int, field: Field, settings: Restoration) -> int:
    """How many of these tiles may be solved side by side. They do not depend on the cores."""
    margin = tiles.margin_for(max(field.kernel_shape))
    largest = max(math.prod(len(span.read) + margin for span in tile) for tile in cut)
    each = largest * _bytes_per_pixel(channels, field, settings.method)
    return max(2, int(HEADROOM * _spare_bytes(settings) / each))


def _by_memory(shape: tuple[int, ...], field: Field, settings: Restoration) -> tuple[int, int]:
    """One tile, or tiles of which two fit the budget."""
    (channels, height, width), reach = shape, max(field.kernel_shape)
    per_pixel = _bytes_per_pixel(channels, field, settings.method)
    most = _spare_bytes(settings) // per_pixel
    grid, halo = [side + tiles.margin_for(reach) for side in (height, width)], tiles.halo_for(reach)
    if math.prod(grid) <= (most if settings.memory else min(most, LARGEST_TILE)):
        return 1, 1
    least = math.prod(min(tiles.least_side(reach), side) for side in grid)
    need = RUNTIME + settings.resident_bytes + 2 * least * per_pixel
    affordable = not settings.memory and need <= container.memory() // 2  # as for a long shake
    if 2 * least > max(most, MODEST // per_pixel) and not affordable:
        raise InputError(f"a {reach} px PSF needs at least --memory {need // 2**20 + 1}M")
    size = max(least, min(most // 2, max(LARGEST_TILE, 40 * halo**2)))
    return tiles.cheapest((height, width), reach, size, periodic=settings.assumptions.periodic)


def layout(shape: tuple[int, ...], field: Field, settings: Restoration) -> list[tiles.Tile]:
    """For (channels, height, width)."""
    counts, halo = _by_memory(shape, field, settings), tiles.halo_for(max(field.kernel_shape))
    if field.varies and not settings.method.takes_fields:
        down, across = (
            max(count, min(FIELD_TILES if cells > 1 else 1, side // tiles.SMALLEST))
            for count, cells, side in zip(counts, field.kernels.shape, shape[1:], strict=False)
        )
        counts, halo = (down, across), tiles.FADE + 4 * math.ceil(max(field.kernel_shape) / 8)
    return tiles.layout((shape[1], shape[2]), counts, halo, periodic=settings.assumptions.periodic)
