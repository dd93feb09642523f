"""Split a frame into tiles that suit the memory budget, the method and the PSF."""

import math

import numpy as np

from restore_cli import container
from restore_cli.errors import InputError
from restore_cli.imaging import Array, tiles
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.volume import fwhm_per_axis
from restore_cli.imaging.tiles import AxisRule, Tile
from restore_cli.methods import Method
from restore_cli.pipeline.settings import DEFAULT_MEMORY, RUNTIME, Restoration

LEAST_SPARE = 2**28
"""The bytes that tiles may take even if the image alone has used up the budget."""
LARGEST_TILE = 2_200_000
"""In pixels of a plane. Larger tiles are slower, because they do not fit in the cache."""
HEADROOM = 0.75
"""The fraction of the spare memory that tiles may fill. The threads' heaps take the rest."""
VARYING_COST = 1.5
"""The factor by which the patches of a varying blur raise a method's memory."""
FIELD_TILES = 4
"""Along each side, for a method that takes one kernel. A lens's PSF changes little within one."""

BYTES_PER_VOXEL = 72
"""The peak memory of any method for volumes, for each voxel of its grid."""
VOLUME_RULES = (
    AxisRule(halo=10, margin=8, smallest=8, alignment=1, fade=0),
    *[AxisRule(halo=24, margin=16, smallest=32, alignment=16, fade=0)] * 2,
)
"""For a narrow PSF, along Z, Y and X. Tiles are aligned with the bins of the coarse grid."""
HALO_WIDTHS = (3, 6, 6)
MARGIN_WIDTHS = (2.5, 4, 4)
"""For a wider PSF, in units of its FWHM along each axis."""


def spare_bytes(settings: Restoration) -> int:
    """Return the memory that is left for tiles."""
    budget = settings.memory or DEFAULT_MEMORY
    return max(budget - RUNTIME - settings.resident_bytes, min(budget // 4, LEAST_SPARE))


def _bytes_per_pixel(channels: int, field: Field, method: Method) -> int:
    per_pixel = method.bytes_per_sample * channels + method.bytes_per_pixel
    return round(per_pixel * (VARYING_COST if field.varies else 1))


def concurrency(cut: list[Tile], channels: int, field: Field, settings: Restoration) -> int:
    """Return how many tiles of a plane fit in memory at once. It does not depend on the cores."""
    margin = AxisRule.for_plane(max(field.kernel_shape)).margin
    largest = max(math.prod(len(span.read) + margin for span in tile) for tile in cut)
    each = largest * _bytes_per_pixel(channels, field, settings.method)
    return max(2, int(HEADROOM * spare_bytes(settings) / each))


def _counts(
    shape: tuple[int, ...], field: Field, rule: AxisRule, settings: Restoration
) -> tuple[int, ...]:
    """Return the numbers of tiles down and across: one in all, or so many that two fit at once."""
    per_pixel = _bytes_per_pixel(shape[0], field, settings.method)
    most, grid = spare_bytes(settings) // per_pixel, [side + rule.margin for side in shape[1:]]
    if math.prod(grid) <= (most if settings.memory else min(most, LARGEST_TILE)):
        return 1, 1
    least = math.prod(min(rule.least_grid, side) for side in grid)
    need = RUNTIME + settings.resident_bytes + 2 * least * per_pixel
    affordable = not settings.memory and need <= container.memory() // 2  # As for a long shake.
    if 2 * least > max(most, LEAST_SPARE // per_pixel) and not affordable:
        size = max(field.kernel_shape)
        raise InputError(f"a {size} px PSF needs at least --memory {need // 2**20 + 1}M")
    size = max(least, min(most // 2, max(LARGEST_TILE, 40 * rule.halo**2)))
    return tiles.cheapest(shape[1:], (rule, rule), size, workers=2)


def plane_tiles(shape: tuple[int, ...], field: Field, settings: Restoration) -> list[Tile]:
    """Split a plane of shape (channels, height, width)."""
    rule = AxisRule.for_plane(max(field.kernel_shape), periodic=settings.assumptions.periodic)
    counts = _counts(shape, field, rule, settings)
    if field.varies and not settings.method.takes_fields:
        counts = tuple(
            max(count, min(FIELD_TILES if cells > 1 else 1, side // tiles.SMALLEST))
            for count, cells, side in zip(counts, field.kernels.shape, shape[1:], strict=False)
        )
        rule = rule._replace(halo=tiles.FADE + 4 * math.ceil(max(field.kernel_shape) / 8))
    return tiles.split(shape[1:], counts, (rule, rule))


def volume_rules(kernel: Array) -> list[AxisRule]:
    """Return the halo and the margin that a 3-D PSF needs along each axis."""
    fwhm = fwhm_per_axis(kernel.astype(np.float32))
    halos, margins = (np.ceil(fwhm * n).astype(int).tolist() for n in (HALO_WIDTHS, MARGIN_WIDTHS))
    return [
        rule._replace(halo=max(rule.halo, halo), margin=max(rule.margin, margin))
        for rule, halo, margin in zip(VOLUME_RULES, halos, margins, strict=True)
    ]


def window_rule(kernel: Array) -> AxisRule:
    """Return the halo with which a part of a frame is solved on its own, along Y and X."""
    if kernel.ndim == 3:
        return max(volume_rules(kernel)[1:], key=lambda rule: rule.halo)
    return AxisRule.for_plane(max(kernel.shape))


def most_voxels(settings: Restoration) -> int:
    """Return the size of the largest grid that fits in memory."""
    return spare_bytes(settings) // BYTES_PER_VOXEL


def volume_tiles(shape: tuple[int, ...], kernel: Array, settings: Restoration) -> list[Tile]:
    """Split a volume into blocks that do not overlap. No pixel needs to be read for this."""
    rules = volume_rules(kernel)
    cut = tiles.split(shape, tiles.cheapest(shape, rules, most_voxels(settings)), rules)
    if settings.assumptions.periodic and len(cut) > 1:
        raise InputError("a periodic volume cannot be cut into blocks; raise --memory")
    return cut
