"""Foreign pixels are copied to the output unchanged."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.tiles import Tile
from restore_cli.imaging.units import cast, strips
from restore_cli.inspection import PixelClass


def put_back(frame: Frame, tile: Tile, classes: Array, out: Array) -> None:
    """Copy the foreign pixels into `out`. It and `classes` cover the part that the tile writes.

    A restored pixel that equals a no-data value, as one clipped to 0 may, is moved by one level.
    """
    pixels = Tile.of_box(tile.target).read(frame.pixels) if classes.any() else out
    for rows in strips(out):
        foreign, part = classes[:, rows] == PixelClass.FOREIGN, out[:, rows]
        for value in frame.nodata if out.dtype.kind in "iu" else ():
            [blank] = cast(np.array([value]), out.dtype)
            lost = part == blank
            lost = np.broadcast_to(lost.all(axis=0), lost.shape) if frame.rgb else lost
            part[lost] = blank - 1 if blank == np.iinfo(out.dtype).max else blank + 1
        if foreign.any():
            part[foreign] = cast(pixels[:, rows][foreign], out.dtype, frame.blank)
