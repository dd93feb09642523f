"""Parse the values in microscope metadata into our units. None means that a value is not stated."""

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
"""Each unit of length in µm. Inches are absent: they give the size of a print, not a specimen."""
SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("µs", "μs", "us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
}
REFRACTIVE_INDICES = {
    "air": 1.0,
    "dry": 1.0,
    "water": 1.333,
    "sil": 1.406,
    "glyc": 1.47,
    "oil": 1.518,
}
"""The refractive index of each standard immersion medium, by the start of its name."""
MODALITIES: dict[Modality, str] = {
    "brightfield": (
        r"bright.?field|dark.?field|transmit|phase.?contrast|\bphase\b|dicontrast|\bdic\b"
        "|hoffman|oblique.?illumination|polarized.?light"
    ),
    "sted": "sted",
    "sim": r"structured.?illumination|\bi?sim\b|apotome",
    "ism": r"airy.?scan|\b(ism|sora|rcm|livesr)\b",
    "multiphoton": "(multi|two).?photon|non.?linear|harmonic",
    "lightsheet": "spim|light.?sheet",
    "confocal": r"confocal|laser.?scan|spinning|\blsm\b",
    "widefield": "wide.?field|camera|tirf|total.?internal",
}
"""The words by which files name each modality.

The first match wins, because a confocal microscope may also record transmitted light.
"""
AIRY_DIAMETER = 1.22
"""The diameter of the Airy disk, in units of λ/NA."""


def parse_number(value: object, factor: float = 1.0) -> float | None:
    """Parse a number and scale it. Rounding to twelve digits hides the error of the scaling."""
    try:
        number = float(str(value).replace(",", ".")) * factor
    except ValueError:
        return None
    return float(f"{number:.12g}") if math.isfinite(number) else None


def parse_positive(value: object, factor: float = 1.0) -> float | None:
    """Parse a positive number. Writers put 0 or -1 for a value that they do not know."""
    number = parse_number(value, factor)
    return number if number and number > 0 else None


def _unit_factor(unit: object, known: dict[str, float]) -> float:
    name = str(unit).strip().lower().replace("metre", "meter")
    singular = name.removesuffix("s") if len(name) > 3 else name  # "ms" is not the plural of "m".
    return known.get(name) or known.get(singular, math.nan)


def to_microns(value: object, unit: object) -> float | None:
    return parse_number(value, _unit_factor(unit, MICRONS))


def to_spacing(value: object, unit: object = "µm") -> float | None:
    """Return a distance between samples in µm. It is positive even for a stack taken downwards."""
    return abs(to_microns(value, unit) or 0) or None


def to_nanometres(value: object, unit: object = "nm") -> float | None:
    return parse_positive(value, 1e3 * _unit_factor(unit, MICRONS))


def to_seconds(value: object, unit: object = "s") -> float | None:
    return parse_positive(value, _unit_factor(unit, SECONDS))


def refractive_index(medium: object) -> float | None:
    name = str(medium).strip().lower()
    return next(
        (index for start, index in REFRACTIVE_INDICES.items() if name.startswith(start)), None
    )


def parse_modality(*words: object) -> Modality | None:
    text = " ".join(map(str, words)).lower()
    return next((name for name, known in MODALITIES.items() if re.search(known, text)), None)


def airy_units(
    diameter: float | None, magnification: float | None, na: float | None, emission: float | None
) -> float | None:
    """Convert the diameter in µm of a pinhole in the intermediate image plane to Airy units."""
    if not (diameter and magnification and na and emission):
        return None
    return round(diameter / magnification / (AIRY_DIAMETER * emission / 1e3 / na), 4)


def parse_colour(text: object) -> tuple[int, ...] | None:
    """Parse a colour of the form RRGGBB or #AARRGGBB."""
    found = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text).strip().lower())
    return tuple(bytes.fromhex(found[1])) if found else None
