"""What a result leaves unexplained. With the right PSF, that is noise alone."""

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import BlurModel
from restore_cli.imaging.operators.varying import blurred
from restore_cli.imaging.unobserved import interpolated
from restore_cli.inspection.classes import marked


def write_residual(
    plane: Frame, result: Array, model: BlurModel, out: Array, *, periodic: bool
) -> None:
    """The input less the blurred result; NaN where there is no data."""
    known = marked(plane, None, detect=False) == 0
    for index, channel in enumerate(plane.channels):
        scene = interpolated(result[index, None].astype(np.float32), known[index, None])
        [expected] = blurred(scene, model.of(channel), "periodic" if periodic else "reflect")
        out[index] = np.where(known[index], plane.pixels[index] - expected, np.nan)
