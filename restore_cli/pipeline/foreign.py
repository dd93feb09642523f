"""Foreign pixels leave as they came."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.units import cast, strips
from restore_cli.inspection import PixelClass


def put_back(plane: Frame, marks: Array, out: Array) -> None:
    """No restored pixel may pass for a missing one either, as one that is clipped to 0 would."""
    for rows in strips(out):
        foreign, part = marks[:, rows] == PixelClass.FOREIGN, out[:, rows]
        for value in plane.nodata if out.dtype.kind in "iu" else ():
            [blank] = cast(np.array([value]), out.dtype)
            lost = part == blank
            lost = np.broadcast_to(lost.all(axis=0), lost.shape) if plane.rgb else lost
            part[lost] = blank - 1 if blank == np.iinfo(out.dtype).max else blank + 1
        if foreign.any():
            part[foreign] = cast(plane.pixels[:, rows][foreign], out.dtype, plane.blank)
