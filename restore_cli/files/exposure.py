"""Set the brightness of a developed raw file that is about to get a tone curve.

A camera leaves headroom above white, so its raw values look dark until they are scaled.
"""

from dataclasses import replace

import numpy as np

from restore_cli.files.formats import FORMATS
from restore_cli.files.picture import Picture
from restore_cli.files.samples import UINT16_MAX

MIDDLE_GREY = 0.18
"""The geometric mean of a well-exposed scene, as a fraction of white (Reinhard et al., 2002)."""
HIGHLIGHT_QUANTILE, HIGHLIGHT_LIMIT = 0.99, 1.5
"""The automatic exposure keeps this quantile of the light below this multiple of white."""
MAX_STOPS = 3.0
"""The most that it brightens by, so that a night scene stays dark."""
KNEE = 0.6
"""Light above this fraction of white is compressed, so that brightening clips nothing."""


def gets_tone_curve(picture: Picture, name: str) -> bool:
    """Tell whether the picture is linear light that the format `name` will store as sRGB."""
    return (
        picture.linear and picture.pixels.dtype == np.uint16 and FORMATS[name].dtypes == ("uint8",)
    )


def automatic_stops(picture: Picture) -> float:
    """Return the exposure that gives a normal brightness, in stops. It is never negative."""
    light = picture.pixels[..., ::4, ::4, : picture.channels].mean(axis=-1) / UINT16_MAX + 1e-4
    to_grey = np.log2(MIDDLE_GREY) - np.log2(light).mean()
    headroom = np.log2(HIGHLIGHT_LIMIT / np.quantile(light, HIGHLIGHT_QUANTILE))
    return round(float(np.clip(min(to_grey, headroom), 0, MAX_STOPS)), 2)


def apply_exposure(picture: Picture, stops: float) -> Picture:
    """Scale the light by 2 ** stops. When brightening, the sensor's full scale stays at white."""
    gain = 2.0**stops
    light = np.linspace(0, gain, UINT16_MAX + 1)
    if gain > 1:
        excess = (light - KNEE).clip(0)
        compression = 1 / (1 - KNEE) - 1 / (gain - KNEE)
        light += excess / (1 + compression * excess) - excess
    return replace(picture, pixels=np.rint(UINT16_MAX * light).astype(np.uint16)[picture.pixels])
