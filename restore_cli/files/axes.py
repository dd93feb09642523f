"""Which axis of a stack runs along Z, and how large its voxels are."""

import math
import re
from dataclasses import replace

from restore_cli.errors import UsageError
from restore_cli.files.picture import Picture
from restore_cli.imaging.acquisition import Spacing

MOST_CHANNELS = 4
"""An unnamed axis that is no longer than this is taken for Z only if there is no other."""


def with_depth(picture: Picture) -> Picture:
    """If no axis is Z, take the last long unnamed axis for Z, and one more for the channels."""
    axes = list(picture.stack_axes)
    unnamed = [n for n, axis in enumerate(axes) if axis == "Q" and picture.pixels.shape[n] > 1]
    if "Z" in axes or not unnamed:
        return picture
    depth = max(unnamed, key=lambda n: (picture.pixels.shape[n] > MOST_CHANNELS, n))
    axes[depth], others = "Z", [n for n in unnamed if n != depth]
    if others and "C" not in axes:
        axes[others[-1]] = "C"
    return replace(picture, axes="".join(axes))


def volume_shape(picture: Picture) -> tuple[int, ...]:
    """Return (planes, height, width). Without a Z axis there is one plane."""
    sizes = dict(zip(picture.stack_axes, picture.pixels.shape, strict=False))
    return sizes.get("Z", 1), *picture.pixels.shape[-3:-1]


def as_volume_if_deep(picture: Picture) -> Picture:
    """Treat a long stack with unnamed axes as a z-stack, unless it is a FITS cube."""
    deep = with_depth(picture)
    return deep if not picture.is_fits and volume_shape(deep)[0] > MOST_CHANNELS else picture


def parse_voxel_size(text: str) -> Spacing:
    """Parse `Z,Y,X` or `Y,X`, in µm."""
    try:
        sizes = [float(part) for part in re.split(r"\s*[,x×\s]\s*", text.strip("[]() "))]
    except ValueError:
        sizes = []
    if len(sizes) not in (2, 3) or not all(0 < size < math.inf for size in sizes):
        raise UsageError(f"the voxel size must be Z,Y,X in µm, such as 0.3,0.1,0.1, not '{text}'")
    return Spacing(sizes[0] if len(sizes) == 3 else None, *sizes[-2:])


def with_spacing(picture: Picture, stated: Spacing | None) -> Picture:
    """Replace the file's voxel size by the one that the user stated."""
    if stated is None:
        return picture
    spacing = stated._replace(z=stated.z or picture.acquisition.spacing.z)
    return replace(picture, acquisition=replace(picture.acquisition, spacing=spacing))
