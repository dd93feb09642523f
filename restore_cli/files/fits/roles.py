"""Which images of a FITS file are pictures, and which only tell of one.

The standard does not say. So the cards of the archives' conventions are asked first, then the
words in the unit's name, and last its values beside those of the first picture.
"""

import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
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
        r"WAVE\w*|THUMB\w*|PREVIEW|REFOUT|MODEL|RESID\w*|SNR|CHI|CHISQ\w*"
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
    guessed: bool = False
    """Whether only its values make it a picture, and its name or they leave a doubt."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.hdu.shape)

    @cached_property
    def name(self) -> str:
        return Cards(self.cards.headers[0]).text("EXTNAME")

    @cached_property
    def number(self) -> tuple[object, ...]:
        """What it shares with its companions: SCI,2 and ERR,2; CHIP2.DATA and CHIP2.DQ."""
        return self.cards.headers[0].get("EXTVER", 1), *re.findall(r"\d+", self.name)


def _by_words(text: str) -> Role | None:
    words = re.findall("[A-Z]+", text.replace("UNCERTAINTY", ""))
    words += ["".join(words), text]  # INV_VAR is one word
    matching = (role for role, known in WORDS.items() for w in words if re.fullmatch(known, w))
    return next(matching, None)


def _stated(unit: Unit, pointed: dict[str, Role]) -> Role | None:
    """A card that only calls the unit an image says less than a name such as WEIGHT."""
    own = Cards(unit.cards.headers[0])
    kinds = [_by_words(own.text(key)) for key in KIND_CARDS]
    said = [role for role in (*kinds, _by_words(unit.name), pointed.get(unit.name)) if role]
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


def _dependence(unit: Unit, picture: Unit) -> int:
    """1 if it rises with the picture's very noise, as a variance does; -1 if it falls, as a weight.

    0 if it does neither, or is a copy.
    """
    if unit.shape != picture.shape:
        return 0
    values, known = _sampled(unit.hdu.data), _sampled(picture.hdu.data)
    agreement = np.sign(np.diff(values)) * np.sign(np.diff(known))
    copy = np.allclose(values * known.sum(), known * values.sum(), rtol=1e-4)
    derived = not copy and abs(agreement.sum()) > DEPENDENT * np.abs(agreement).sum()
    return int(np.sign(agreement.sum())) if derived else 0


def _is_like(unit: Unit, picture: Unit) -> bool:
    """Whether a unit that nothing is said of holds another picture."""
    units_of_light = {each.cards.text("BUNIT") for each in (unit, picture)} - {""}
    values, known = _sampled(unit.hdu.data), _sampled(picture.hdu.data)
    return not (
        len(units_of_light) > 1
        or len(np.unique(values)) <= FEW_VALUES < len(np.unique(known))
        or _roughness(values) < SMOOTH * _roughness(known)
        # Without a name, one that rises may be the picture itself on another pedestal.
        or _dependence(unit, picture) in ((-1, 1) if unit.name else (-1,))
    )


def _series(unit: Unit) -> str:
    """CCD1 and CCD2 are of one."""
    return re.sub(r"\d+", "", unit.name)


def assign(units: list[Unit]) -> None:
    """Give each its role. At least one is a picture, if only for want of any other."""
    pointed = {
        name: role
        for role, keys in POINTER_CARDS.items()
        for unit in units
        if (name := unit.cards.text(*keys))
    }
    for unit in units:
        unit.role = _stated(unit, pointed)
    named_science = any(u.role == Role.PICTURE and _series(u) == "SCI" for u in units)
    first = next((unit for unit in units if unit.role in (Role.PICTURE, None)), units[0])
    if first.role is None and first.name and named_science:
        first = next(unit for unit in units if unit.role == Role.PICTURE)
    first.role = Role.PICTURE
    for unit in (unit for unit in units if unit.role is None):
        sibling = bool(unit.name) and _series(unit) == _series(first)
        like = sibling or (not named_science and _is_like(unit, first))
        unit.role = Role.PICTURE if like else Role.UNKNOWN
        unit.guessed = like and not sibling and bool(unit.name or _dependence(unit, first))


def _candidates(companion: Unit, pictures: list[Unit]) -> list[Unit]:
    """The pictures of its shape; of those, any that it is named after, and any of its number."""
    found = [unit for unit in pictures if unit.shape[-len(companion.shape) :] == companion.shape]
    words = re.findall("[A-Z0-9]+", companion.name)
    found = [unit for unit in found if unit.name in words] or found
    return [unit for unit in found if unit.number == companion.number] or found


def companions_of(units: list[Unit]) -> dict[Unit, list[Unit]]:
    """Each picture's masks, errors and weights.

    Where several pictures fit, companions either follow each one, or follow them all, in order.
    """
    found = {unit: list[Unit]() for unit in units if unit.role == Role.PICTURE}
    pictures, places = list(found), {unit: place for place, unit in enumerate(units)}
    telling = [unit for unit in units if unit.role not in (Role.PICTURE, Role.OTHER, Role.UNKNOWN)]
    earlier = Counter[object]()
    for companion in telling:
        if not (fitting := _candidates(companion, pictures)):
            continue
        if places[telling[0]] > places[fitting[-1]]:
            kind = companion.name, fitting[0]
            picture = fitting[min(earlier[kind], len(fitting) - 1)]
            earlier[kind] += 1
        else:
            before = [unit for unit in fitting if places[unit] < places[companion]]
            picture = before[-1] if before else fitting[0]
        found[picture].append(companion)
    return found
