"""Warnings of what would make a score against a reference look better than the image is."""

import math
import struct

import numpy as np

from restore_cli.evaluation.compositing import Displayed
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array

BIT_DEPTHS = (8, 10, 12, 14, 16, 24)
"""The bit depths that detectors commonly store in a wider data type."""
OUTLIERS = 0.005
"""The fraction of the values at each end of the range that may be hot pixels or highlights."""
MAX_INFLATION = 10
"""The factor by which outliers may widen the data range without a warning. It is 20 dB."""
SAMPLES = 2**16
SRGB_GAMMA = 2.2
SRGB_CHROMATICITIES = (0.31, 0.33, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
"""The x and y of white, red, green and blue, to two decimal places."""


def _usual_span(values: Array) -> float:
    """Return the range of the values without the outliers at each end."""
    sample = values.flat[:: values.size // SAMPLES | 1].astype(float)
    if not (sample := sample[np.isfinite(sample)]).size:
        return 0.0
    high = np.quantile(sample, 1 - OUTLIERS, method="lower")
    return float(high - np.quantile(sample, OUTLIERS, method="higher"))


def range_warnings(reference: Displayed, limits: tuple[float, float]) -> list[str]:
    """Warn if the default data range is far wider than most of the reference needs.

    A dark image cannot be told from one with few bits, nor a hot pixel from a star, so the range
    itself is not changed.
    """
    (low, high), dtype = limits, reference.colours.dtype
    if dtype.kind != "f":
        if reference.white or dtype.itemsize == 1:
            return []
        top = next((2**bits - 1 for bits in BIT_DEPTHS if max(high, -low) < 2**bits), math.inf)
        if 2 * top < reference.full_scale:
            gain = 20 * math.log10(reference.full_scale / top)
            return [
                f"the reference fills {int(top).bit_length()} bits at most, and its type's range "
                f"adds {gain:.0f} dB to psnr; give --data-range {top}, or whatever its white is"
            ]
    if not 0 < MAX_INFLATION * (usual := _usual_span(reference.colours)) < high - low:
        return []
    return [
        f"a few extreme pixels widen the reference's range from {usual:.3g} to {high - low:.3g}, "
        f"which adds {20 * math.log10((high - low) / usual):.0f} dB to psnr and inflates ssim; "
        "give --data-range"
    ]


def _png_encoding(chunks: dict[bytes, bytes]) -> str:
    """Describe the gAMA and cHRM chunks, which an sRGB chunk overrides."""
    stated = []
    if len(body := chunks.get(b"gAMA", b"")) == 4 and (inverse := int.from_bytes(body)):
        gamma = round(1e5 / inverse, 1)
        stated += [] if gamma == SRGB_GAMMA else [f"gamma {gamma}"]
    if len(body := chunks.get(b"cHRM", b"")) == 32:
        points = tuple(round(each / 1e5, 2) for each in struct.unpack(">8I", body))
        stated += [] if points == SRGB_CHROMATICITIES else [f"chromaticities {points}"]
    return " with ".join(stated) if stated and b"sRGB" not in chunks else "sRGB"


def colour_encoding(picture: Picture) -> str:
    """Describe how a viewer interprets the values. An image that says nothing is shown as sRGB."""
    if picture.cicp:
        return "CICP primaries {} with transfer function {}".format(*picture.cicp)
    if picture.icc:  # The profile's name is in ASCII or in UTF-16.
        return "sRGB" if b"sRGB" in picture.icc.replace(b"\0", b"") else "an ICC profile"
    return _png_encoding(dict(picture.native.get("chunks", [])) if picture.format == "png" else {})


def encoding_warnings(candidate: Picture, reference: Picture) -> list[str]:
    """Warn if a viewer shows equal values in the two images differently."""
    if candidate.icc and reference.icc and candidate.icc != reference.icc:
        return ["its colour profile differs from the reference's, and is not converted"]
    own, wanted = map(colour_encoding, (candidate, reference))
    if own == wanted:
        return []
    return [f"its colour encoding is {own} but the reference's is {wanted}, and is not converted"]
