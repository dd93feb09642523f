"""Which images of a FITS file are pictures, and which only tell of one.

The standard does not say. So the cards of the archives' conventions are asked first, then the
words in the unit's name, and last its values beside those of the first picture.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from restore_cli.files.fits.header import Cards
from restore_cli.imaging import Array


class Role(Enum):
    PICTURE = auto()
    MASK = auto()
    VARIANCE = auto()
    ERROR = auto()
    INVERSE_VARIANCE = auto()
    INVERSE_ERROR = auto()
    WEIGHT = auto()
    """An inverse variance, up to a factor."""
    OTHER = auto()
    UNKNOWN = auto()
    """Nothing says what it is, and it is not like the pictures."""


WORDS = {
    Role.INVERSE_VARIANCE: r"IVARS?|IVM|INV\w*VAR\w*|INVERSE|INVMSE",
    Role.INVERSE_ERROR: r"INVRMSE|INVERR\w*|INVSIG\w*",
    Role.MASK: r"\w*MASKS?|MSK|BPM|BAD\w*|\w*DQ|QUAL\w*|FLAG\w*|FLG|CRR?EJ",
    Role.VARIANCE: r"VAR|VARS|VARIANCE\w*|VARMAP|STAT|MSE",
    Role.ERROR: r"ERRS?|ERRORS?|ERRMAP|UNC|UNCERT\w*|SIG|SIGMA\w*|STD|STDD?EV\w*|RMSE?|NOISE\w*",
    Role.WEIGHT: r"WEIGHT\w*|WHT|WGT|WT|WTMAP|CONF|CONFIDENCE",
    Role.OTHER: (
        r"CON|CTX|CONTEXT|EXP(TIME|OSURE)?MAP|EXPTIME|TIME|SAMP|NPIX|NUM|COV|COVERAGE|HITS?|AREA|"
        r"WCSDVARR|IMARR|DIST\w*|PSF\w*|KERNEL|BKG|BACK(GROUND)?|SEG\w*|FLAT\w*|DARK|BIAS|"
        r"WAVE\w*|THUMB\w*|PREVIEW|REFOUT"
    ),
    Role.PICTURE: r"SCI|SCIENCE|DATA|IMAGE|IMG|FLUX",
}
"""The first that matches a word counts: FLUX_ERR is an error, and SCI.DQ a mask."""
KIND_CARDS = ("UTYPE", "HDUCLAS3", "HDUCLAS2", "EXTTYPE", "DES_EXT", "PRODTYPE")
"""Of Astropy's CCDData, ESO (two), Rubin and HSC, the Dark Energy Survey, and NOIRLab."""
POINTER_CARDS = {
    Role.PICTURE: ("SCIDATA", "FLUXEXT"),
    Role.ERROR: ("ERRDATA", "ERREXT"),
    Role.MASK: ("QUALDATA", "MASKEXT"),
}
"""ESO's and JWST's cards that name the unit which has a role."""
SAMPLES = 2**16
"""Values that are looked at, where only they can tell."""
FEW_VALUES = 16
"""Flags and counts of exposures take no more than these; light takes more."""
SMOOTH = 0.01
"""A model's roughness is under this part of a picture's, as it has no noise."""
DEPENDENT = 0.999
"""The share of neighbours that two images order alike, above which one was made from the other."""


@dataclass(eq=False)
class Unit:
    """An image of the file."""

    hdu: Any
    cards: Cards
    """As they were before the data was read."""
    role: Role | None = None

    @property
    def name(self) -> str:
        return Cards(self.cards.headers[0]).text("EXTNAME")

    @property
    def number(self) -> tuple[object, ...]:
        """What it shares with its companions: SCI,2 and ERR,2; CHIP2.DATA and CHIP2.DQ."""
        return self.cards.headers[0].get("EXTVER", 1), *re.findall(r"\d+", self.name)


def _by_words(text: str) -> Role | None:
    words = re.findall("[A-Z]+", text.replace("UNCERTAINTY", ""))
    words += ["".join(words), text]  # INV_VAR is one word
    matching = (role for role, known in WORDS.items() for w in words if re.fullmatch(known, w))
    return next(matching, None)


def _stated(unit: Unit, units: list[Unit]) -> Role | None:
    """A card that only calls the unit an image says less than a name such as WEIGHT."""
    own = Cards(unit.cards.headers[0])
    kinds = [_by_words(own.text(key)) for key in KIND_CARDS]
    pointed = (
        role
        for role, keys in POINTER_CARDS.items()
        if unit.name and any(other.cards.text(*keys) == unit.name for other in units)
    )
    said = [role for role in (*kinds, _by_words(unit.name), *pointed) if role]
    if own.text("HDUCLAS2") == "DATA" or own.get("OBS_HDU") == 1:  # the second is SOLARNET's
        return Role.PICTURE
    return next((role for role in said if role != Role.PICTURE), said[0] if said else None)


def _sampled(data: Array) -> Array:
    """Whole rows, spread over the image."""
    rows = data.reshape(-1, data.shape[-1])
    values = rows[:: -(-rows.size // SAMPLES)].astype(float)
    return np.where(np.isfinite(values), values, 0)


def _roughness(values: Array) -> float:
    """Curvature from pixel to pixel, over the spread of the values."""
    curvature = np.abs(np.diff(values, 2))
    return float(np.median(curvature) / values.std()) if curvature.any() else 0.0


def _is_derived(values: Array, picture: Array) -> bool:
    """A variance or a weight repeats the picture's very noise, without being a copy of it."""
    agreement = np.sign(np.diff(values)) * np.sign(np.diff(picture))
    copy = np.allclose(values * picture.sum(), picture * values.sum(), rtol=1e-4)
    return not copy and abs(agreement.sum()) > DEPENDENT * np.abs(agreement).sum()


def _is_like(unit: Unit, picture: Unit) -> bool:
    """Whether a unit that nothing is said of holds another picture."""
    units_of_light = {each.cards.text("BUNIT") for each in (unit, picture)} - {""}
    values, known = _sampled(unit.hdu.data), _sampled(picture.hdu.data)
    return not (
        len(units_of_light) > 1
        or len(np.unique(values)) <= FEW_VALUES < len(np.unique(known))
        or _roughness(values) < SMOOTH * _roughness(known)
        or (unit.hdu.shape == picture.hdu.shape and bool(unit.name) and _is_derived(values, known))
    )


def _series(unit: Unit) -> str:
    """CCD1 and CCD2 are of one."""
    return re.sub(r"\d+", "", unit.name)


def assign(units: list[Unit]) -> None:
    """Give each its role. At least one is a picture, if only for want of any other."""
    for unit in units:
        unit.role = _stated(unit, units)
    named_science = any(u.role == Role.PICTURE and _series(u) == "SCI" for u in units)
    first = next((unit for unit in units if unit.role in (Role.PICTURE, None)), units[0])
    if first.role is None and first.name and named_science:
        first = next(unit for unit in units if unit.role == Role.PICTURE)
    first.role = Role.PICTURE
    for unit in (unit for unit in units if unit.role is None):
        sibling = bool(unit.name) and _series(unit) == _series(first)
        like = sibling or (not named_science and _is_like(unit, first))
        unit.role = Role.PICTURE if like else Role.UNKNOWN


def picture_of(companion: Unit, units: list[Unit]) -> Unit | None:
    """The picture that it has the shape and the number of; of several, the last one before it."""
    shape, place = companion.hdu.shape, units.index(companion)
    nearest_first = [*reversed(units[:place]), *units[place:]]
    fitting = [
        unit
        for unit in nearest_first
        if unit.role == Role.PICTURE and unit.hdu.shape[-len(shape) :] == shape
    ]
    numbered = (unit for unit in fitting if unit.number == companion.number)
    return next(numbered, fitting[0] if fitting else None)
