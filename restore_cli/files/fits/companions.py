"""What a picture's masks, errors and weights say of its pixels."""

from typing import NamedTuple

import numpy as np

from restore_cli.files.fits.roles import Role, Unit
from restore_cli.imaging import Array

POWERS = {
    Role.VARIANCE: 1,
    Role.ERROR: 2,
    Role.INVERSE_VARIANCE: -1,
    Role.INVERSE_ERROR: -2,
    Role.WEIGHT: -1,
}
"""That turn each into a variance."""
BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA", "MP_UNMASKEDNAN")
"""Rubin's and HSC's masks name their bits. The others, such as DETECTED, are no fault."""
DO_NOT_USE = 1
"""The only flag of JWST's and Roman's that condemns a pixel."""
MOST_BAD = 0.5
"""A mask that flags a greater part of the pixels means something else by it."""
MOST_GOOD = 0.9
"""One that holds 1 for a greater part, and 0 for the rest, marks the good pixels."""
SAME_VARIANCE = 4
"""Weights that foretell the noise's variance within this factor are inverse variances already."""
MAD_TO_SIGMA = 1.4826


class Findings(NamedTuple):
    invalid: Array | None
    variance: Array | None
    warnings: tuple[str, ...]


def _bad_bits(mask: Unit, picture: Unit) -> int | None:
    planes = [bit for key in BAD_PLANES if isinstance(bit := mask.cards.get(key), int)]
    if planes:
        return sum(1 << bit for bit in set(planes))
    if picture.cards.text("TELESCOP") in ("JWST", "ROMAN"):
        return DO_NOT_USE
    serious = picture.cards.number("SDQFLAGS")  # Hubble's
    return int(serious) if serious else None


def _flagged(mask: Unit, picture: Unit) -> Array | None:
    """None if the mask's sense is in doubt."""
    values, sense = mask.hdu.data, mask.cards.text("HDUCLAS3")
    if values.dtype.kind in "iu" and (bits := _bad_bits(mask, picture)):
        return np.asarray(values.astype(np.int64) & bits != 0)
    if sense == "MASKONE" or (sense != "MASKZERO" and (values == 1).mean() > MOST_GOOD):
        return np.asarray(values == 0)
    flagged = np.asarray(values != 0)
    return flagged if sense == "MASKZERO" or flagged.mean() <= MOST_BAD else None


def _factor(pixels: Array, variance: Array) -> float:
    """What relative variances must be multiplied by, going by the steps between neighbours."""
    steps = np.diff(pixels.astype(np.float32)) / np.sqrt(variance[..., 1:] + variance[..., :-1])
    steps = np.abs(steps[np.isfinite(steps)])
    factor = float(MAD_TO_SIGMA * np.median(steps)) ** 2 if steps.size else 0.0
    return 1.0 if not factor or 1 / SAME_VARIANCE < factor < SAME_VARIANCE else factor


def _variance(companion: Unit, pixels: Array) -> Array | None:
    """Where it has no value, it gets its median. None for a placeholder, such as all zeros."""
    assert companion.role
    values = np.broadcast_to(companion.hdu.data, pixels.shape)
    with np.errstate(all="ignore"):
        variance = values.astype(np.result_type(values, np.float32)) ** POWERS[companion.role]
        known = (values > 0) & np.isfinite(variance)
        if not known.any():
            return None
        variance[~known] = np.nan
        if companion.role == Role.WEIGHT:
            variance *= _factor(pixels, variance)
    variance[~known] = np.median(variance[known])
    return np.asarray(variance)


def findings(picture: Unit, companions: list[Unit]) -> Findings:
    """The arrays have the shape of the picture's data. A weight of zero marks a pixel too."""
    pixels, warnings = picture.hdu.data, []
    invalid = np.zeros(pixels.shape, bool)
    for mask in (unit for unit in companions if unit.role == Role.MASK):
        if (flagged := _flagged(mask, picture)) is None:
            warnings.append(f"the mask {mask.name} flags most pixels, so it is copied but not used")
        else:
            invalid |= flagged
    noises = [unit for unit in companions if unit.role in POWERS]
    for unit in noises:
        if unit.role and POWERS[unit.role] < 0 and (weighted := unit.hdu.data > 0).any():
            invalid |= ~weighted
    absolute_first = sorted(noises, key=lambda unit: unit.role == Role.WEIGHT)
    variances = (_variance(unit, pixels) for unit in absolute_first)
    return Findings(
        invalid if invalid.any() else None,
        next((variance for variance in variances if variance is not None), None),
        tuple(warnings),
    )
