"""The header of a JPEG XL codestream (ISO 18181-1), which imagecodecs neither shows nor sets."""

from dataclasses import dataclass, field

from restore_cli.errors import InputError

LONGEST = 4096
"""In bytes."""
Choices = tuple[tuple[int, int], ...]
"""Two bits choose one of four ways to code a number: so many bits, plus so much."""
SIDE: Choices = ((9, 1), (13, 1), (18, 1), (30, 1))
ENUM: Choices = ((0, 0), (0, 1), (4, 2), (6, 18))
COORDINATE: Choices = ((19, 0), (19, 2**19), (20, 2**20), (21, 2**21))
RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
ALPHA, SPOT, BLACK, CFA = 0, 2, 4, 5
"""Kinds of extra channel."""
GREY, XYB, D65, CUSTOM = 1, 2, 1, 2
PRIMARIES = {1: 1, 9: 9, 11: 12}
"""sRGB's, BT.2100's and Display P3's, with their numbers in H.273. Curves are numbered alike."""
CURVES = (1, 8, 13, 16, 17, 18)
SRGB = (1, 13)


class Bits:
    """Least significant first, after the signature."""

    def __init__(self, codestream: bytes) -> None:
        self.value, self.at = int.from_bytes(codestream[:LONGEST], "little"), 16
        self.length = 8 * min(len(codestream), LONGEST)

    def take(self, count: int = 1) -> int:
        self.at += count
        if self.at > self.length:
            raise InputError("the JPEG XL header is truncated or damaged")
        return self.value >> self.at - count & (1 << count) - 1

    def number(self, choices: Choices) -> int:
        count, least = choices[self.take(2)]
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
    """Whether it is in the colour space of lossy coding."""
    has_profile: bool = False
    cicp: tuple[int, int] | None = SRGB
    """None for a colour space that has no such numbers."""
    colour_bits: range = range(0)
    """Where the colour encoding is."""


def _size(bits: Bits) -> tuple[int, int]:
    small = bits.take()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.number(SIDE)

    height, ratio = side(), bits.take(3)
    return height * RATIOS[ratio - 1][0] // RATIOS[ratio - 1][1] if ratio else side(), height


def _skip_preview(bits: Bits) -> None:
    in_eighths = ((0, 16), (0, 32), (5, 1), (9, 33))
    side = in_eighths if bits.take() else ((6, 1), (8, 65), (10, 321), (12, 1345))
    bits.number(side)
    if not bits.take(3):
        bits.number(side)


def _depth(bits: Bits) -> int:
    if not bits.take():
        return bits.number(((0, 8), (0, 10), (0, 12), (6, 1)))
    depth = bits.number(((0, 32), (0, 16), (0, 24), (6, 1)))
    bits.take(4)  # a float's exponent
    return depth


def _read_extra(bits: Bits, header: Header) -> None:
    header.extras.append(kind := ALPHA if (usual := bits.take()) else bits.number(ENUM))
    if usual:
        return
    _depth(bits)
    bits.number(((0, 0), (0, 3), (0, 4), (3, 1)))  # its subsampling
    bits.take(8 * bits.number(((0, 0), (4, 0), (5, 16), (10, 48))))  # its name
    if kind == ALPHA:
        header.premultiplied = bool(bits.take())
    elif kind == SPOT:
        bits.take(64)
    elif kind == CFA:
        bits.number(((0, 1), (2, 0), (4, 3), (8, 19)))


def _read_colour(bits: Bits, header: Header) -> None:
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
    curve = 0 * bits.take(24) if bits.take() else bits.number(ENUM)  # a gamma has no number
    bits.number(ENUM)  # the rendering intent
    if white == D65 and primaries in PRIMARIES and curve in CURVES:
        header.cicp = PRIMARIES[primaries], curve


def parse(codestream: bytes) -> Header:
    """Of an animation, only the size is read."""
    bits = Bits(codestream)
    header = Header(*_size(bits))
    if bits.take():
        return header
    if bits.take():
        bits.take(3)  # the orientation, which libjxl applies
        if bits.take():
            _size(bits)
        if bits.take():
            _skip_preview(bits)
        if bits.take():
            return Header(header.width, header.height, animated=True)
    header.bits = _depth(bits)
    bits.take()
    for _ in range(bits.number(((0, 0), (0, 1), (4, 2), (12, 1)))):
        _read_extra(bits, header)
    header.xyb, start = bool(bits.take()), bits.at
    _read_colour(bits, header)
    header.colour_bits = range(start, bits.at)
    return header


def can_state(cicp: tuple[int, int]) -> bool:
    return cicp[0] in PRIMARIES.values() and cicp[1] in CURVES


def _enum(value: int) -> list[tuple[int, int]]:
    """As values with their lengths in bits."""
    way = next(n for n, (count, least) in enumerate(ENUM) if 0 <= value - least < 1 << count)
    return [(way, 2), (value - ENUM[way][1], ENUM[way][0])]


def with_colour(codestream: bytes, cicp: tuple[int, int], *, grey: bool) -> bytes:
    """For a lossless codestream of our own, whose header has only defaults after its colour."""
    span = parse(codestream).colour_bits
    primaries = [] if grey else _enum({b: a for a, b in PRIMARIES.items()}[cicp[0]])
    space = [(0, 2), *_enum(GREY if grey else 0), *_enum(D65), *primaries]
    rest = [(0, 2), (1, 1)]  # no extensions, and the usual transform
    value, length = Bits(codestream).value & (1 << span.start) - 1, span.start
    for number, count in (*space, (0, 1), *_enum(cicp[1]), *_enum(1), *rest):
        value, length = value | number << length, length + count
    end = span.stop + sum(count for _, count in rest)
    return value.to_bytes(-(-length // 8), "little") + codestream[-(-end // 8) :]
