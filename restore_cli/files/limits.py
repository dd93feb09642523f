"""The limit on pixels in memory, which is checked before anything is decompressed."""

from restore_cli.errors import InputError

MAX_PIXELS = 2**30
"""The default of --max-pixels. It counts all planes of a file."""
LARGE_STACK = 2**26
"""`info` and `psf estimate` read a stack of more pixels than this on demand."""
SAMPLES_PER_PIXEL = 4
"""A pixel with more samples than RGBA counts as several pixels."""
ORDINARY_CHUNK = 2**24
"""Writers choose tiles and chunks of up to this many samples whatever the size of the image."""


def check_limit(pixels: int, max_pixels: int | None) -> None:
    """Refuse to hold this many pixels in memory at once, if that is over the limit."""
    if pixels > (limit := max_pixels or MAX_PIXELS):
        raise InputError(f"{pixels:,} pixels are over the limit of {limit:,}; raise --max-pixels")


def decoded_size(image: int, chunk: int) -> int:
    """Return the samples to count for an image whose tiles or chunks are decompressed whole.

    A chunk may be far larger than its image. It then counts in the image's place.
    """
    return max(image, chunk) if chunk > ORDINARY_CHUNK else image
