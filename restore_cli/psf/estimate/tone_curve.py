"""Decide whether a photograph's values are sRGB-encoded or linear in the light that was blurred.

The spectrum shows the kernel's zeros only after decoding with the right tone curve. With the wrong
one, explaining a bright edge also takes negative light or extra ringing.
"""

import math

import numpy as np

from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.lights import NEARLY_WHITE, CameraImage, ToneCurve
from restore_cli.imaging.operators.blur import Blur, fast_grid
from restore_cli.imaging.unobserved import extend_periodically
from restore_cli.psf.estimate.pyramid import most_informative_square
from restore_cli.psf.estimate.scoring import CurveScorer, Scorer, local_contrast
from restore_cli.psf.estimate.window import gradients

TRIAL_SIDE = 384
"""The side, in pixels, of the trial restoration, unless the kernel needs a larger one."""
RESTORATION_WEIGHT = 30.0
"""Converts the logarithm of `_restoration_cost` to nats."""
SRGB_PRIOR, LOSSY_BONUS, HIGHLIGHT_BONUS = -1.5, 7.0, 10.0
"""The prior log-odds of sRGB, and what lossy compression and clipped highlights add to them. The
first is negative, because decoding a linear file is the more harmful error."""
HIGHLIGHT_FRACTION = 0.01
"""The clipped fraction at which a mid-grey image counts as having highlights. A darker one needs
less."""


def _restoration_cost(curve_scorer: CurveScorer, kernel: Array) -> float:
    """Restore a non-negative scene, and return its mean residual times its total variation."""
    image = most_informative_square(
        curve_scorer.region, max(TRIAL_SIDE, 4 * max(kernel.shape))
    ).image
    blur = Blur(kernel, fast_grid(*np.add(image.shape, kernel.shape) + 7))
    valid, frame = np.zeros((1, *blur.grid), bool), np.s_[0, : len(image), : image.shape[1]]
    valid[frame] = True
    exposure = CameraImage(
        extend_periodically(image[None], blur.grid), valid, curve_scorer.tone_curve
    )
    scene = exposure.scene(blur)
    residual = np.abs(exposure.residual(blur(scene))[frame]).mean()
    slopes = (
        np.hypot(*gradients(curve_scorer.tone_curve.encode(scene)[frame]))
        / local_contrast(image) ** 0.5
    )
    return float(residual * slopes[:-1, :-1].mean()) + 1e-9


def _srgb_log_odds(plane: Frame) -> float:
    """Return the prior log-odds that the plane is sRGB-encoded."""
    brightest = plane.pixels[:, ::4, ::4].max(axis=0) / np.iinfo(plane.pixels.dtype).max
    has_highlights = (
        np.mean(brightest >= NEARLY_WHITE / 255) > HIGHLIGHT_FRACTION * (2 * brightest.mean()) ** 2
    )
    return SRGB_PRIOR + LOSSY_BONUS * plane.lossy + HIGHLIGHT_BONUS * bool(has_highlights)


def likeliest_tone_curve(plane: Frame, scorer: Scorer, kernel: Array) -> ToneCurve:
    """Return the most probable of the tone curves that the scorer considers."""

    def cost(tone_curve: ToneCurve) -> float:
        curve_scorer, prior = (
            scorer.by_curve[tone_curve],
            _srgb_log_odds(plane) if tone_curve is ToneCurve.SRGB else 0,
        )
        return (
            curve_scorer.nll(kernel)
            + RESTORATION_WEIGHT * math.log(_restoration_cost(curve_scorer, kernel))
            - prior
        )

    return (
        min(scorer.by_curve, key=cost) if len(scorer.by_curve) > 1 else next(iter(scorer.by_curve))
    )
