"""Values as files state them, in our units. Zero, or no number at all, means not stated."""

import math
import re

from restore_cli.imaging.acquisition import Modality

MICRONS = {
    **dict.fromkeys(("pm", "picometer"), 1e-6),
    **dict.fromkeys(("å", "angstrom"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("µm", "μm", "um", "micron", "micrometer"), 1.0),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("m", "meter"), 1e6),
}
"""Inches are left out: they give the size of a print, not that of a specimen."""
SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("µs", "μs", "us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
MEDIA = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "glyc": 1.47, "oil": 1.518}
"""The refractive index of each standard immersion, by the start of its name."""
MODALITIES: dict[Modality, str] = {
    "brightfield": "bright.?field|transmit|phase.?contrast|dicontrast",
    "sted": "sted",
    "sim": r"structured.?illumination|\bi?sim\b",
    "multiphoton": "multi.?photon",
    "lightsheet": "spim|light.?sheet",
    "confocal": r"confocal|laser.?scan|spinning|\blsm\b",
    "widefield": "wide.?field|camera|tirf|total.?internal",
}
"""The words that files use. The first match counts: a confocal may take transmitted light."""
AIRY_DIAMETER = 1.22
"""In wavelengths over the numerical aperture."""


def signed(value: object, factor: float = 1.0) -> float | None:
    """To twelve digits, which hides the rounding of the change of unit."""
    try:
        number = float(str(value).replace(",", ".")) * factor
    except ValueError:
        return None
    return float(f"{number:.12g}") if math.isfinite(number) else None


def stated(value: object, factor: float = 1.0) -> float | None:
    """Some writers put -1 for what they do not know."""
    number = signed(value, factor)
    return number if number and number > 0 else None


def _factor(unit: object, known: dict[str, float]) -> float:
    name = str(unit).strip().lower().replace("metre", "meter")
    return known.get(name) or known.get(name.removesuffix("s") * (len(name) > 3), math.nan)


def microns(value: object, unit: object) -> float | None:
    return signed(value, _factor(unit, MICRONS))


def step(value: object, unit: object = "µm") -> float | None:
    """In µm. A stack that was taken downwards has the same spacing."""
    return abs(microns(value, unit) or 0) or None


def nanometres(value: object, unit: object = "nm") -> float | None:
    return stated(value, 1e3 * _factor(unit, MICRONS))


def seconds(value: object, unit: object = "s") -> float | None:
    return stated(value, _factor(unit, SECONDS))


def index_of(medium: object) -> float | None:
    name = str(medium).strip().lower()
    return next((index for start, index in MEDIA.items() if name.startswith(start)), None)


def modality_in(*words: object) -> Modality | None:
    text = " ".join(map(str, words)).lower()
    return next((name for name, known in MODALITIES.items() if re.search(known, text)), None)


def airy_units(
    diameter: float | None, magnification: float | None, na: float | None, emission: float | None
) -> float | None:
    """Of a pinhole of `diameter` µm that stands in the objective's image plane."""
    if not (diameter and magnification and na and emission):
        return None
    return round(diameter / magnification / (AIRY_DIAMETER * emission / 1e3 / na), 4)


def colour_of(text: object) -> tuple[int, ...] | None:
    """From RRGGBB or #AARRGGBB."""
    found = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text).strip().lower())
    return tuple(bytes.fromhex(found[1])) if found else None
