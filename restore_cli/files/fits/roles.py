"""Tell a FITS file's science images from their masks, error maps and other ancillary images.

The standard defines no such roles. The evidence is, in this order: the keywords of the archives'
conventions, the words in the HDU's name, and its values compared with the first science image.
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
    SCIENCE = auto()
    MASK = auto()
    VARIANCE = auto()
    ERROR = auto()
    INVERSE_VARIANCE = auto()
    INVERSE_ERROR = auto()
    WEIGHT = auto()
    """An inverse variance, up to an unknown factor."""
    OTHER = auto()
    UNKNOWN = auto()
    """Its header gives no role, and its values do not resemble a science image."""


NAME_PATTERNS = {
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
    Role.SCIENCE: r"SCI|SCIENCE|DATA|IMAGE|IMG|FLUX",
}
"""The first role that matches a word wins, so FLUX_ERR is an error map and SCI.DQ a mask."""
KIND_CARDS = ("UTYPE", "HDUCLAS3", "HDUCLAS2", "EXTTYPE", "DES_EXT", "PRODTYPE")
"""The role keywords of Astropy's CCDData, ESO (two), Rubin and HSC, DES, and NOIRLab."""
POINTER_CARDS = {
    Role.SCIENCE: ("SCIDATA", "FLUXEXT"),
    Role.ERROR: ("ERRDATA", "ERREXT"),
    Role.MASK: ("QUALDATA", "MASKEXT"),
}
"""The keywords by which ESO and JWST name the HDU that has each role."""
SAMPLE_SIZE = 2**16
"""The number of pixels that are examined when only the values can tell an image's role."""
FEW_VALUES = 16
"""Flags and exposure counts have at most this many distinct values. Measured light has more."""
MAX_MODEL_ROUGHNESS = 0.01
"""An image with less than this fraction of the science image's roughness is a model."""
MIN_CONCORDANCE = 0.999
"""If two images order neighbouring pixels this much alike, one derives from the other."""


@dataclass(eq=False)
class ImageHdu:
    """An HDU that holds an image, and the role that it is given."""

    hdu: Any
    cards: Cards
    """Its header as it was before Astropy loaded the data."""
    role: Role | None = None
    guessed: bool = False
    """Whether it counts as a science image by its values alone, and with some doubt."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.hdu.shape)

    @cached_property
    def name(self) -> str:
        return Cards(self.cards.headers[0]).text("EXTNAME")

    @cached_property
    def number(self) -> tuple[object, ...]:
        """The numbers that pair it with its ancillary images, as in SCI,2 and ERR,2."""
        return self.cards.headers[0].get("EXTVER", 1), *re.findall(r"\d+", self.name)


def _role_from_words(text: str) -> Role | None:
    words = re.findall("[A-Z]+", text.replace("UNCERTAINTY", ""))
    words += ["".join(words), text]  # INV_VAR counts as one word.
    matching = (
        role for role, known in NAME_PATTERNS.items() for w in words if re.fullmatch(known, w)
    )
    return next(matching, None)


def _stated_role(image: ImageHdu, pointed: dict[str, Role]) -> Role | None:
    """Return the role that the header states. A specific one, such as WEIGHT, beats IMAGE."""
    own = Cards(image.cards.headers[0])
    kinds = [_role_from_words(own.text(key)) for key in KIND_CARDS]
    said = [
        role for role in (*kinds, _role_from_words(image.name), pointed.get(image.name)) if role
    ]
    if own.text("HDUCLAS2") == "DATA" or own.get("OBS_HDU") == 1:  # OBS_HDU is SOLARNET's.
        return Role.SCIENCE
    return next((role for role in said if role != Role.SCIENCE), said[0] if said else None)


def _sample_rows(data: Array) -> Array:
    """Return evenly spaced whole rows, with non-finite values set to zero."""
    rows = data.reshape(-1, data.shape[-1])
    values = rows[:: -(-rows.size // SAMPLE_SIZE)].astype(float)
    return np.where(np.isfinite(values), values, 0)


def _roughness(values: Array) -> float:
    """Return the median absolute second difference, relative to the standard deviation."""
    curvature = np.abs(np.diff(values, 2))
    return float(np.median(curvature) / values.std()) if curvature.any() else 0.0


def _dependence(image: ImageHdu, science: ImageHdu) -> int:
    """Test whether an image follows the science image's noise from pixel to pixel.

    Return 1 if it rises with it, as a variance does, and -1 if it falls, as a weight does. Return 0
    if it is independent, or only a scaled copy.
    """
    if image.shape != science.shape:
        return 0
    values, known = _sample_rows(image.hdu.data), _sample_rows(science.hdu.data)
    agreement = np.sign(np.diff(values)) * np.sign(np.diff(known))
    copy = np.allclose(values * known.sum(), known * values.sum(), rtol=1e-4)
    derived = not copy and abs(agreement.sum()) > MIN_CONCORDANCE * np.abs(agreement).sum()
    return int(np.sign(agreement.sum())) if derived else 0


def _resembles(image: ImageHdu, science: ImageHdu) -> bool:
    """Tell whether an image without a stated role looks like another science image."""
    flux_units = {each.cards.text("BUNIT") for each in (image, science)} - {""}
    values, known = _sample_rows(image.hdu.data), _sample_rows(science.hdu.data)
    return not (
        len(flux_units) > 1
        or len(np.unique(values)) <= FEW_VALUES < len(np.unique(known))
        or _roughness(values) < MAX_MODEL_ROUGHNESS * _roughness(known)
        # An unnamed image that rises with it may be the same exposure with another offset.
        or _dependence(image, science) in ((-1, 1) if image.name else (-1,))
    )


def _base_name(image: ImageHdu) -> str:
    """Return the name without its digits, which CCD1 and CCD2 share."""
    return re.sub(r"\d+", "", image.name)


def assign_roles(images: list[ImageHdu]) -> None:
    """Give each image its role. If none looks like a science image, the first is taken for one."""
    pointed = {
        name: role
        for role, keys in POINTER_CARDS.items()
        for image in images
        if (name := image.cards.text(*keys))
    }
    for image in images:
        image.role = _stated_role(image, pointed)
    named_science = any(u.role == Role.SCIENCE and _base_name(u) == "SCI" for u in images)
    first = next((image for image in images if image.role in (Role.SCIENCE, None)), images[0])
    if first.role is None and first.name and named_science:
        first = next(image for image in images if image.role == Role.SCIENCE)
    first.role = Role.SCIENCE
    for image in (image for image in images if image.role is None):
        sibling = bool(image.name) and _base_name(image) == _base_name(first)
        like = sibling or (not named_science and _resembles(image, first))
        image.role = Role.SCIENCE if like else Role.UNKNOWN
        image.guessed = like and not sibling and bool(image.name or _dependence(image, first))


def _candidates(ancillary: ImageHdu, science_images: list[ImageHdu]) -> list[ImageHdu]:
    """Return the science images of matching shape, preferring a matching name and then number."""
    found = [
        image for image in science_images if image.shape[-len(ancillary.shape) :] == ancillary.shape
    ]
    words = re.findall("[A-Z0-9]+", ancillary.name)
    found = [image for image in found if image.name in words] or found
    return [image for image in found if image.number == ancillary.number] or found


def match_ancillary(images: list[ImageHdu]) -> dict[ImageHdu, list[ImageHdu]]:
    """Return the masks, error maps and weight maps of each science image.

    If several science images fit, the file's order decides: either each is followed by its own
    ancillary images, or all of those come at the end, in the same order.
    """
    found = {image: list[ImageHdu]() for image in images if image.role == Role.SCIENCE}
    science_images, places = list(found), {image: place for place, image in enumerate(images)}
    ancillaries = [
        image for image in images if image.role not in (Role.SCIENCE, Role.OTHER, Role.UNKNOWN)
    ]
    earlier = Counter[object]()
    for ancillary in ancillaries:
        if not (fitting := _candidates(ancillary, science_images)):
            continue
        if places[ancillaries[0]] > places[fitting[-1]]:
            kind = ancillary.name, fitting[0]
            science = fitting[min(earlier[kind], len(fitting) - 1)]
            earlier[kind] += 1
        else:
            before = [image for image in fitting if places[image] < places[ancillary]]
            science = before[-1] if before else fitting[0]
        found[science].append(ancillary)
    return found
