"""A network that removes a camera's noise, and then defocus and softness, without a PSF.

Each stage moves the estimate a little toward the data, and corrects it with a U-Net like those of
the unrolled network. `training/blind_network.py` defines it, and trains it.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.special import expit

from restore_cli.imaging import Array
from restore_cli.imaging.colour import from_opponent, to_opponent
from restore_cli.imaging.resampling import bin_image
from restore_cli.methods.network.stages import STRIDE, Inputs, stages_for

MODEL = "blind"
BINNING = 2, 1, 1, 2, 2, 1
"""The factor by which each stage bins the image. Binned, it is cheaper and sees twice as far."""
DENOISING_STAGES = 3
"""So many stages remove the noise. The others remove the blur."""
BRIGHTNESS_SCALE = 32
"""The divisor of the luminance, which takes the place of the unrolled network's bold step."""
MARGIN = 8
"""The least number of mirrored pixels on each side of the image."""


def _doubled(image: Array) -> Array:
    """Enlarge a (channels, height, width) image bilinearly to twice its size."""
    for axis in (2, 1):
        lines = np.moveaxis(image, axis, 0)
        shape = [2 * n if each == axis else n for each, n in enumerate(image.shape)]
        near, far = 0.75 * lines, 0.25 * lines
        result = np.moveaxis(image := np.empty(shape, np.float32), axis, 0)
        np.add(near[1:], far[:-1], out=result[2::2])
        np.add(near[:-1], far[1:], out=result[1:-1:2])
        result[0], result[-1] = lines[0], lines[-1]
    return image


def _run_stages(observed: Array, noise: Array, provider: str | None) -> Iterator[Array]:
    """Yield each stage's estimate in opponent colours. The sides must be whole binned strides."""
    data = {1: observed, 2: bin_image(observed, 2)}
    estimate, memories = observed, dict[int, Array | None].fromkeys(BINNING)
    for stage, binning in zip(stages_for(MODEL, provider), BINNING, strict=True):
        before = bin_image(estimate, binning) if binning > 1 else estimate
        steps = np.empty((4, *before.shape[1:]), np.float32)
        np.subtract(data[binning], before, out=steps[:3])
        steps[:3] *= expit(-stage.penalties)[:, None, None]
        steps[3] = steps[0] + before[0] / BRIGHTNESS_SCALE
        levels = noise[:, ::binning, ::binning] / binning
        after, memories[binning] = stage(Inputs(before.copy(), steps, levels), memories[binning])
        estimate = estimate + _doubled(after - before) if binning > 1 else after
        yield estimate


def restore(image: Array, noise: Array, sharpen: float, provider: str | None) -> Array:
    """Restore a grey or RGB photograph, whose values have a tone curve and a scale of 255.

    `noise` holds σ of each of the `NoiseBands` at half resolution. `sharpen` is the weight of the
    deblurred result against the one that is only denoised.
    """
    channels, height, width = image.shape
    margins = [(MARGIN, MARGIN + -(n + 2 * MARGIN) % (2 * STRIDE)) for n in (height, width)]
    observed = np.pad(image, [(0, 0), *margins], "symmetric")
    observed = to_opponent(np.broadcast_to(observed, (3, *observed.shape[1:])))
    noise = np.pad(noise, [(0, 0), *((a // 2, b // 2) for a, b in margins)], "edge")
    stages = _run_stages(observed, noise, provider)
    result = next(islice(stages, DENOISING_STAGES - 1, None))
    if sharpen:
        result = result + sharpen * (
            next(islice(stages, len(BINNING) - DENOISING_STAGES - 1, None)) - result
        )
    result = result[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]
    return from_opponent(result) if channels == 3 else np.asarray(result[:1] / 3**0.5)
