"""Whether a photograph was blurred in linear light and then encoded, or as its values stand.

Only in the right tones does its spectrum have the kernel's zeros. And in the wrong ones, a bright
edge takes negative light or extra rings to explain.
"""

import math

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import NEARLY_WHITE, Exposure, Tones
from restore_cli.imaging.operators.blur import Blur, fast_grid
from restore_cli.imaging.unobserved import extended
from restore_cli.psf.estimate.judge import Judge, Trial, contrast_of
from restore_cli.psf.estimate.pyramid import informative
from restore_cli.psf.estimate.window import gradients

SIDE = 384
"""Of the part that is restored on trial, unless the kernel needs more."""
STRAIN_WEIGHT = 30.0
"""Nats for a factor of e in `_strain`."""
LEAD, LOSSY_LEAD, LAMPS_LEAD = -1.5, 7.0, 10.0
"""Nats for sRGB beforehand: under 0, as decoding a linear file is the worse of the two errors;
but much more in a JPEG, and where lights are blown."""
LAMPS = 0.01
"""The share of a mid-grey picture that is blown, if it has such lights. At night fewer tell."""


def _strain(trial: Trial, kernel: Array) -> float:
    """The mean misfit of a non-negative scene, times that scene's total variation."""
    image = informative(trial.region, max(SIDE, 4 * max(kernel.shape))).image
    blur = Blur(kernel, fast_grid(*np.add(image.shape, kernel.shape) + 7))
    seen, frame = np.zeros((1, *blur.grid), bool), np.s_[0, : len(image), : image.shape[1]]
    seen[frame] = True
    exposure = Exposure(extended(image[None], blur.grid), seen, trial.tones)
    scene = exposure.scene(blur)
    misfit = np.abs(exposure.misfit(blur(scene))[frame]).mean()
    slopes = np.hypot(*gradients(trial.tones.values(scene)[frame])) / contrast_of(image) ** 0.5
    return float(misfit * slopes[:-1, :-1].mean()) + 1e-9


def _lead_of_srgb(plane: Frame) -> float:
    brightest = plane.pixels[:, ::4, ::4].max(axis=0) / np.iinfo(plane.pixels.dtype).max
    lamps = np.mean(brightest >= NEARLY_WHITE / 255) > LAMPS * (2 * brightest.mean()) ** 2
    return LEAD + LOSSY_LEAD * plane.lossy + LAMPS_LEAD * bool(lamps)


def likeliest(plane: Frame, judge: Judge, kernel: Array) -> Tones:
    """Of the tones that the judge admits."""

    def cost(tones: Tones) -> float:
        trial, lead = judge.trials[tones], _lead_of_srgb(plane) if tones is Tones.SRGB else 0
        return trial.surprise(kernel) + STRAIN_WEIGHT * math.log(_strain(trial, kernel)) - lead

    return min(judge.trials, key=cost) if len(judge.trials) > 1 else next(iter(judge.trials))
