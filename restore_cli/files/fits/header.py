"""What a FITS header says of the detector, the sky and colour."""

import math
import re
from typing import Any

from restore_cli.imaging.acquisition import Acquisition

AMATEUR_CARDS = ("ROWORDER", "BAYERPAT", "XPIXSZ", "SBSTDVER")
"""Written by amateurs' programs. Their GAIN is a camera's setting, and their three planes RGB."""
AMATEUR_PROGRAMS = "siril|pixinsight|maxim|deepsky|astap|sharpcap|graxpert"
BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


class Cards:
    """A unit's header, behind which stands the primary one that serves the whole file."""

    def __init__(self, *headers: Any) -> None:
        self.headers = headers

    def get(self, key: str) -> Any:
        for header in self.headers:
            try:
                return header[key]
            except Exception:  # absent, or too broken for Astropy to parse
                continue
        return None

    def text(self, *keys: str) -> str:
        """The first of these cards that holds any, in capitals."""
        values = (self.get(key) for key in keys)
        return next((v.strip().upper() for v in values if isinstance(v, str) and v.strip()), "")

    def number(self, *keys: str) -> float | None:
        """The first of these cards that holds a number other than zero."""
        values = (self.get(key) for key in keys)
        return next((float(v) for v in values if type(v) in (int, float) and v), None)

    def positive(self, *keys: str) -> float | None:
        return next((v for key in keys if (v := self.number(key)) and 0 < v < math.inf), None)


def _is_amateur(cards: Cards) -> bool:
    program = cards.text("PROGRAM", "SWCREATE", "CREATOR", "SOFTWARE", "SWMODIFY")
    stated = any(cards.get(key) is not None for key in AMATEUR_CARDS)
    return stated or bool(re.search(AMATEUR_PROGRAMS, program, re.IGNORECASE))


def may_be_rgb(cards: Cards, shape: tuple[int, ...]) -> bool:
    """Three planes along an axis that is not said to be something else, such as wavelength."""
    return len(shape) == 3 == shape[0] and cards.text("CTYPE3") in ("", "RGB")


def is_rgb(cards: Cards, shape: tuple[int, ...]) -> bool:
    stated = "RGB" in cards.text("CTYPE3", "COLORSPC", "CSPACE")
    return may_be_rgb(cards, shape) and (stated or _is_amateur(cards))


def _pixel_scale(cards: Cards) -> float | None:
    """In arcseconds: as stated, or from the celestial coordinates, which are in degrees."""
    if stated := cards.number("PIXELSCL", "PIXSCALE"):
        return abs(stated)
    if not re.match("RA-|.LON", cards.text("CTYPE1")):
        return None

    def column(name: str) -> float:
        return math.hypot(*(cards.number(f"{name}{row}_1") or 0 for row in (1, 2)))

    return 3600 * (column("CD") or abs(cards.number("CDELT1") or 0) * (column("PC") or 1)) or None


def _gain(cards: Cards) -> float | None:
    """The detector's gain holds only for as long as the pixels are in its own units."""
    unit = cards.text("BUNIT")
    if found := re.fullmatch(r"(?:ELECTRONS?|E-?)( ?/ ?S(?:EC)?)?", unit):
        return cards.positive("EXPTIME") if found[1] else 1.0
    if not re.fullmatch(r"|ADUS?|DNS?|COUNTS?|CT|DATA VALUE", unit):
        return None
    professional = ("GAIN", "CCDGAIN", "ATODGAIN", "ESO DET OUT1 CONAD")
    return cards.positive("EGAIN", *(() if _is_amateur(cards) else professional))


def _colour_filter(cards: Cards, height: int) -> str | None:
    """BAYERPAT starts at the picture's top left, which in a BOTTOM-UP file is in the last row."""
    pattern = cards.text("BAYERPAT", "COLORTYP")
    if pattern not in BAYER_PATTERNS:
        return None
    down, across = (int(cards.number(f"{a}BAYROFF", f"BAYOFF{a}") or 0) for a in "YX")
    down += (height - 1) * (cards.text("ROWORDER") == "BOTTOM-UP")
    return "".join(pattern[(y + down) % 2 * 2 + (x + across) % 2] for y in (0, 1) for x in (0, 1))


def acquisition(cards: Cards, shape: tuple[int, ...]) -> Acquisition:
    """From the header as stored: Astropy drops the cards that scale the data when it reads that."""
    own, nodata = cards.headers[0], None
    if isinstance(blank := own.get("BLANK"), int) and own["BITPIX"] > 0:
        nodata = blank * own.get("BSCALE", 1) + own.get("BZERO", 0)
    sampling = cards.number("PSF_SAMP")
    return Acquisition(
        pixel_scale=_pixel_scale(cards),
        oversampling=cards.number("OVERSAMP") or (sampling and 1 / sampling),
        nodata=nodata,
        colour_filter=None if is_rgb(cards, shape) else _colour_filter(cards, shape[-2]),
        gain=_gain(cards),
        read_noise=cards.positive("RDNOISE", "READNOIS", "READNSE", "RON", "ESO DET OUT1 RON"),
        saturation=cards.positive("SATURATE", "SATLEVEL", "SATUR"),
    )
