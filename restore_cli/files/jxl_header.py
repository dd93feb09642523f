"""The header of a JPEG XL codestream (ISO 18181-1), which imagecodecs neither reports nor sets."""

from dataclasses import dataclass, field

from restore_cli.errors import InputError

MAX_HEADER_BYTES = 4096
Distribution = tuple[tuple[int, int], ...]
"""The standard's U32 coding: two bits select one of four pairs of a bit count and an offset."""
SIDE: Distribution = ((9, 1), (13, 1), (18, 1), (30, 1))
ENUM: Distribution = ((0, 0), (0, 1), (4, 2), (6, 18))
COORDINATE: Distribution = ((19, 0), (19, 2**19), (20, 2**20), (21, 2**21))
RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
ALPHA, SPOT, BLACK, CFA = 0, 2, 4, 5
"""Types of extra channel."""
GREY, XYB, D65, CUSTOM = 1, 2, 1, 2
PRIMARIES = {1: 1, 9: 9, 11: 12}
"""The H.273 numbers for JPEG XL's numbers of the sRGB, BT.2100 and Display P3 primaries."""
CURVES = (1, 8, 13, 16, 17, 18)
"""The transfer functions, which have the same numbers in JPEG XL and H.273."""
SRGB = (1, 13)


class BitReader:
    """Reads the bits after the signature, least significant first."""

    def __init__(self, codestream: bytes) -> None:
        self.value, self.at = int.from_bytes(codestream[:MAX_HEADER_BYTES], "little"), 16
        self.length = 8 * min(len(codestream), MAX_HEADER_BYTES)

    def take(self, count: int = 1) -> int:
        self.at += count
        if self.at > self.length:
            raise InputError("the JPEG XL header is truncated or damaged")
        return self.value >> self.at - count & (1 << count) - 1

    def number(self, distribution: Distribution) -> int:
        count, least = distribution[self.take(2)]
        return least + self.take(count)


@dataclass
class Header:
    width: int
    height: int
    animated: bool = False
    bits: int = 8
    extras: list[int] = field(default_factory=list)
    premultiplied: bool = False
    xyb: bool = True
    """Whether the pixels are coded in XYB, the colour space of lossy compression."""
    has_profile: bool = False
    cicp: tuple[int, int] | None = SRGB
    """The primaries and the transfer function. It is None if H.273 has no numbers for them."""
    colour_bits: range = range(0)
    """The position of the colour encoding in the codestream, in bits."""


def _read_size(bits: BitReader) -> tuple[int, int]:
    small = bits.take()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.number(SIDE)

    height, ratio = side(), bits.take(3)
    return height * RATIOS[ratio - 1][0] // RATIOS[ratio - 1][1] if ratio else side(), height


def _skip_preview(bits: BitReader) -> None:
    in_eighths = ((0, 16), (0, 32), (5, 1), (9, 33))
    side = in_eighths if bits.take() else ((6, 1), (8, 65), (10, 321), (12, 1345))
    bits.number(side)
    if not bits.take(3):
        bits.number(side)


def _read_bit_depth(bits: BitReader) -> int:
    if not bits.take():
        return bits.number(((0, 8), (0, 10), (0, 12), (6, 1)))
    depth = bits.number(((0, 32), (0, 16), (0, 24), (6, 1)))
    bits.take(4)  # Skip the number of exponent bits.
    return depth


def _read_extra_channel(bits: BitReader, header: Header) -> None:
    header.extras.append(kind := ALPHA if (usual := bits.take()) else bits.number(ENUM))
    if usual:
        return
    _read_bit_depth(bits)
    bits.number(((0, 0), (0, 3), (0, 4), (3, 1)))  # Skip its subsampling.
    bits.take(8 * bits.number(((0, 0), (4, 0), (5, 16), (10, 48))))  # Skip its name.
    if kind == ALPHA:
        header.premultiplied = bool(bits.take())
    elif kind == SPOT:
        bits.take(64)
    elif kind == CFA:
        bits.number(((0, 1), (2, 0), (4, 3), (8, 19)))


def _read_colour(bits: BitReader, header: Header) -> None:
    def choice(coordinates: int) -> int:
        chosen = bits.number(ENUM)
        for _ in range(coordinates * (chosen == CUSTOM)):
            bits.number(COORDINATE)
        return chosen

    if bits.take():
        return
    header.has_profile, space = bool(bits.take()), bits.number(ENUM)
    header.cicp = None
    if header.has_profile or space == XYB:
        return
    white, primaries = choice(2), 1 if space == GREY else choice(6)
    curve = 0 * bits.take(24) if bits.take() else bits.number(ENUM)  # A plain gamma has no code.
    bits.number(ENUM)  # Skip the rendering intent.
    if white == D65 and primaries in PRIMARIES and curve in CURVES:
        header.cicp = PRIMARIES[primaries], curve


def parse(codestream: bytes) -> Header:
    """Parse the image header. For an animation, only the size is read."""
    bits = BitReader(codestream)
    header = Header(*_read_size(bits))
    if bits.take():
        return header
    if bits.take():
        bits.take(3)  # Skip the orientation, which libjxl applies.
        if bits.take():
            _read_size(bits)
        if bits.take():
            _skip_preview(bits)
        if bits.take():
            return Header(header.width, header.height, animated=True)
    header.bits = _read_bit_depth(bits)
    bits.take()
    for _ in range(bits.number(((0, 0), (0, 1), (4, 2), (12, 1)))):
        _read_extra_channel(bits, header)
    header.xyb, start = bool(bits.take()), bits.at
    _read_colour(bits, header)
    header.colour_bits = range(start, bits.at)
    return header


def can_state(cicp: tuple[int, int]) -> bool:
    """Tell whether JPEG XL has numbers for these primaries and this transfer function."""
    return cicp[0] in PRIMARIES.values() and cicp[1] in CURVES


def _encode_enum(value: int) -> list[tuple[int, int]]:
    """Return the fields that code an enumerated value, each with its length in bits."""
    way = next(n for n, (count, least) in enumerate(ENUM) if 0 <= value - least < 1 << count)
    return [(way, 2), (value - ENUM[way][1], ENUM[way][0])]


def with_colour(codestream: bytes, cicp: tuple[int, int], *, grey: bool) -> bytes:
    """Replace the colour encoding of a lossless codestream that `jxl.write` has just encoded.

    All header fields after the colour encoding must have their default values.
    """
    span = parse(codestream).colour_bits
    primaries = [] if grey else _encode_enum({b: a for a, b in PRIMARIES.items()}[cicp[0]])
    space = [(0, 2), *_encode_enum(GREY if grey else 0), *_encode_enum(D65), *primaries]
    rest = [(0, 2), (1, 1)]  # There are no extensions, and the transform is the default.
    value, length = BitReader(codestream).value & (1 << span.start) - 1, span.start
    for number, count in (*space, (0, 1), *_encode_enum(cicp[1]), *_encode_enum(1), *rest):
        value, length = value | number << length, length + count
    end = span.stop + sum(count for _, count in rest)
    return value.to_bytes(-(-length // 8), "little") + codestream[-(-end // 8) :]
