"""Bad pixels and noise variances from a science image's masks, error maps and weight maps."""

from typing import NamedTuple

import numpy as np

from restore_cli.files.fits.roles import ImageHdu, Role
from restore_cli.imaging import Array
from restore_cli.imaging.filters import SIGMA_PER_MAD

VARIANCE_EXPONENTS = {
    Role.VARIANCE: 1,
    Role.ERROR: 2,
    Role.INVERSE_VARIANCE: -1,
    Role.INVERSE_ERROR: -2,
    Role.WEIGHT: -1,
}
"""The power that turns each kind of map into a variance."""
BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA", "MP_UNMASKEDNAN")
"""The mask planes of Rubin and HSC that mean a bad pixel. Others, such as DETECTED, do not."""
DO_NOT_USE = 1
"""The only data quality flag of JWST and Roman that makes a pixel unusable."""
MAX_FLAGGED = 0.5
"""A mask that flags more than this fraction of the pixels is not taken for a bad pixel mask."""
MIN_ONES_IF_INVERTED = 0.9
"""A mask in which more than this fraction is 1 marks the good pixels instead of the bad."""
WEIGHT_TOLERANCE = 4
"""Weights that predict the measured variance within this factor are taken as inverse variances."""


class Ancillary(NamedTuple):
    invalid: Array | None
    variance: Array | None
    warnings: tuple[str, ...]


def _bad_bits(mask: ImageHdu, science: ImageHdu) -> int | None:
    """Return the bits that mean a bad pixel, if the headers tell them."""
    planes = [bit for key in BAD_PLANES if isinstance(bit := mask.cards.get(key), int)]
    if planes:
        return sum(1 << bit for bit in set(planes))
    if science.cards.text("TELESCOP") in ("JWST", "ROMAN"):
        return DO_NOT_USE
    serious = science.cards.number("SDQFLAGS")  # Hubble lists its serious flags here.
    return int(serious) if serious else None


def _flagged_pixels(mask: ImageHdu, science: ImageHdu) -> Array | None:
    """Return the bad pixels, or None if it is unclear what the mask's values mean."""
    values, sense = mask.hdu.data, mask.cards.text("HDUCLAS3")
    if values.dtype.kind in "iu" and (bits := _bad_bits(mask, science)):
        return np.asarray(values.astype(np.int64) & bits != 0)
    if sense == "MASKONE" or (sense != "MASKZERO" and (values == 1).mean() > MIN_ONES_IF_INVERTED):
        return np.asarray(values == 0)
    flagged = np.asarray(values != 0)
    return flagged if sense == "MASKZERO" or flagged.mean() <= MAX_FLAGGED else None


def _weight_scale(pixels: Array, variance: Array) -> float:
    """Return the factor that makes relative variances match the differences between neighbours."""
    differences = np.diff(pixels.astype(np.float32)) / np.sqrt(
        variance[..., 1:] + variance[..., :-1]
    )
    differences = np.abs(differences[np.isfinite(differences)])
    factor = float(SIGMA_PER_MAD * np.median(differences)) ** 2 if differences.size else 0.0
    return 1.0 if not factor or 1 / WEIGHT_TOLERANCE < factor < WEIGHT_TOLERANCE else factor


def _to_variance(ancillary: ImageHdu, pixels: Array) -> Array | None:
    """Convert a map to variances, filling gaps with the median. Return None if it has no values."""
    assert ancillary.role
    values = np.broadcast_to(ancillary.hdu.data, pixels.shape)
    with np.errstate(all="ignore"):
        variance = (
            values.astype(np.result_type(values, np.float32)) ** VARIANCE_EXPONENTS[ancillary.role]
        )
        known = (values > 0) & np.isfinite(variance)
        if not known.any():
            return None
        variance[~known] = np.nan
        if ancillary.role == Role.WEIGHT:
            variance *= _weight_scale(pixels, variance)
    variance[~known] = np.median(variance[known])
    return np.asarray(variance)


def read_ancillary(science: ImageHdu, ancillaries: list[ImageHdu]) -> Ancillary:
    """Return arrays in the shape of the science image. A weight of zero also marks a bad pixel."""
    pixels, warnings = science.hdu.data, []
    invalid = np.zeros(pixels.shape, bool)
    for mask in (each for each in ancillaries if each.role == Role.MASK):
        if (flagged := _flagged_pixels(mask, science)) is None:
            warnings.append(f"the mask {mask.name} flags most pixels, so it is copied but not used")
        else:
            invalid |= flagged
    noises = [each for each in ancillaries if each.role in VARIANCE_EXPONENTS]
    for each in noises:
        if (
            each.role
            and VARIANCE_EXPONENTS[each.role] < 0
            and (weighted := each.hdu.data > 0).any()
        ):
            invalid |= ~weighted
    absolute_first = sorted(noises, key=lambda each: each.role == Role.WEIGHT)
    variances = (_to_variance(each, pixels) for each in absolute_first)
    return Ancillary(
        invalid if invalid.any() else None,
        next((variance for variance in variances if variance is not None), None),
        tuple(warnings),
    )
