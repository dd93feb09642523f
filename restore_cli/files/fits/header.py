"""The detector's properties, the pixel scale and the colour layout, from a FITS header."""

import math
import re
from typing import Any

from restore_cli.imaging.acquisition import Acquisition

AMATEUR_CARDS = ("ROWORDER", "BAYERPAT", "XPIXSZ", "SBSTDVER")
"""Keywords of amateur software, whose GAIN is a camera setting and whose three planes are RGB."""
AMATEUR_PROGRAMS = "siril|pixinsight|maxim|deepsky|astap|sharpcap|graxpert"
BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


class Cards:
    """Looks up keywords in an HDU's header, and then in the primary header that it inherits."""

    def __init__(self, *headers: Any) -> None:
        self.headers = headers

    def get(self, key: str) -> Any:
        for header in self.headers:
            try:
                return header[key]
            except Exception:  # The card is absent, or too damaged for Astropy to parse.
                continue
        return None

    def text(self, *keys: str) -> str:
        """Return the first non-empty string among these keywords, in upper case."""
        values = (self.get(key) for key in keys)
        return next((v.strip().upper() for v in values if isinstance(v, str) and v.strip()), "")

    def number(self, *keys: str) -> float | None:
        """Return the first nonzero number among these keywords."""
        values = (self.get(key) for key in keys)
        return next((float(v) for v in values if type(v) in (int, float) and v), None)

    def positive(self, *keys: str) -> float | None:
        """Return the first positive, finite number among these keywords."""
        return next((v for key in keys if (v := self.number(key)) and 0 < v < math.inf), None)


def _is_amateur(cards: Cards) -> bool:
    program = cards.text("PROGRAM", "SWCREATE", "CREATOR", "SOFTWARE", "SWMODIFY")
    stated = any(cards.get(key) is not None for key in AMATEUR_CARDS)
    return stated or bool(re.search(AMATEUR_PROGRAMS, program, re.IGNORECASE))


def may_be_rgb(cards: Cards, shape: tuple[int, ...]) -> bool:
    """Tell whether it has three planes on an axis without another label, such as wavelength."""
    return len(shape) == 3 == shape[0] and cards.text("CTYPE3") in ("", "RGB")


def is_rgb(cards: Cards, shape: tuple[int, ...]) -> bool:
    stated = "RGB" in cards.text("CTYPE3", "COLORSPC", "CSPACE")
    return may_be_rgb(cards, shape) and (stated or _is_amateur(cards))


def _pixel_scale(cards: Cards) -> float | None:
    """Return arcseconds per pixel, as stated or from the celestial WCS, which is in degrees."""
    if stated := cards.number("PIXELSCL", "PIXSCALE"):
        return abs(stated)
    if not re.match("RA-|.LON", cards.text("CTYPE1")):
        return None

    def column(name: str) -> float:
        return math.hypot(*(cards.number(f"{name}{row}_1") or 0 for row in (1, 2)))

    return 3600 * (column("CD") or abs(cards.number("CDELT1") or 0) * (column("PC") or 1)) or None


def _gain(cards: Cards) -> float | None:
    """Return electrons per unit of the data. The detector's gain applies only to data in ADU."""
    unit = cards.text("BUNIT")
    if found := re.fullmatch(r"(?:ELECTRONS?|E-?)( ?/ ?S(?:EC)?)?", unit):
        return cards.positive("EXPTIME") if found[1] else 1.0
    if not re.fullmatch(r"|ADUS?|DNS?|COUNTS?|CT|DATA VALUE", unit):
        return None
    professional = ("GAIN", "CCDGAIN", "ATODGAIN", "ESO DET OUT1 CONAD")
    return cards.positive("EGAIN", *(() if _is_amateur(cards) else professional))


def _bayer_pattern(cards: Cards, height: int) -> str | None:
    """Return the Bayer pattern at the first stored pixel.

    BAYERPAT describes the displayed top left corner, which is the last row of a BOTTOM-UP file.
    """
    pattern = cards.text("BAYERPAT", "COLORTYP")
    if pattern not in BAYER_PATTERNS:
        return None
    down, across = (int(cards.number(f"{a}BAYROFF", f"BAYOFF{a}") or 0) for a in "YX")
    down += (height - 1) * (cards.text("ROWORDER") == "BOTTOM-UP")
    return "".join(pattern[(y + down) % 2 * 2 + (x + across) % 2] for y in (0, 1) for x in (0, 1))


def read_acquisition(cards: Cards, shape: tuple[int, ...]) -> Acquisition:
    """Read the header as stored. Astropy removes BSCALE and BZERO once it has loaded the data."""
    own, nodata = cards.headers[0], None
    if isinstance(blank := own.get("BLANK"), int) and own["BITPIX"] > 0:
        nodata = blank * own.get("BSCALE", 1) + own.get("BZERO", 0)
    sampling = cards.number("PSF_SAMP")
    return Acquisition(
        pixel_scale=_pixel_scale(cards),
        oversampling=cards.number("OVERSAMP") or (sampling and 1 / sampling),
        nodata=nodata,
        colour_filter=None if is_rgb(cards, shape) else _bayer_pattern(cards, shape[-2]),
        gain=_gain(cards),
        read_noise=cards.positive("RDNOISE", "READNOIS", "READNSE", "RON", "ESO DET OUT1 RON"),
        saturation=cards.positive("SATURATE", "SATLEVEL", "SATUR"),
    )
