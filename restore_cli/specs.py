"""Parse strings such as `gaussian:sigma=2`, and config mappings, into validated frozen objects."""

import difflib
import math
import re
import reprlib
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any, TypeVar

import msgspec

from restore_cli.errors import UsageError, warn

Positive = Annotated[float, msgspec.Meta(gt=0)]
NonNegative = Annotated[float, msgspec.Meta(ge=0)]
Count = Annotated[int, msgspec.Meta(ge=1)]
KEYWORDS = {
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    "auto": None,
}
LONGEST_NAME = 80
"""The number of characters of an invalid name that a message repeats."""


class Spec(msgspec.Struct, frozen=True):
    """The base class of every group of settings."""


S = TypeVar("S", bound=Spec)


def unknown(what: str, name: str, choices: Iterable[str]) -> UsageError:
    """Build the error for a name that is not among `choices`, and suggest the closest one."""
    known = list(choices)
    name = name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."
    nearest = difflib.get_close_matches(name, known, n=1)
    hint = f"did you mean '{nearest[0]}'?" if nearest else f"known: {', '.join(known) or 'none'}"
    return UsageError(f"unknown {what} '{name}'; {hint}")


def key_of(text: object) -> str:
    """Normalize the spelling of a key: `Max-Iterations` becomes `max_iterations`."""
    return str(text).strip().lower().replace("-", "_")


def pairs(items: Iterable[str], what: str) -> dict[str, str]:
    """Parse `KEY=VALUE` items. Of two values for one key, the last is used."""
    parsed: dict[str, str] = {}
    for item in items:
        key, equals, value = item.partition("=")
        if not (equals and key.strip() and value.strip()):
            raise UsageError(f"{what}: expected KEY=VALUE, got '{item}'")
        key, value = key_of(key), value.strip()
        if parsed.get(key, value) != value:
            warn(f"{what[:LONGEST_NAME]}: {key} is given more than once, and the last is used")
        parsed[key] = value
    return parsed


def _parse_number(word: str) -> int | float:
    """Parse a number, keeping integers exact in any notation. A float would round a long seed."""
    rounded = float(word)
    with suppress(ArithmeticError):
        if math.isfinite(rounded) and (exact := Decimal(word)) == exact.to_integral_value():
            return int(exact)
    return rounded


def _interpretations(value: object) -> list[object]:
    """List the possible interpretations of a value, with the most literal first."""
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):  # a NumPy scalar
        value = value.item()
    if isinstance(value, bool):
        return [value]
    if isinstance(value, str):
        word = value.strip().lower()
        try:
            number = _parse_number(word)
        except ValueError:
            return [value, word, *([KEYWORDS[word]] if word in KEYWORDS else [])]
        exact = [number] if isinstance(number, int) else []
        return [*_interpretations(float(number))[:1], *exact, value]
    if isinstance(value, int | float):
        finite = abs(value) <= sys.float_info.max
        return [value, *([int(value)] if value == int(value) else [])] if finite else []
    return [value]


def describe_type(kind: Any) -> str:
    """Describe a field's type and bounds for the user, such as "an integer >= 1"."""

    def describe(info: msgspec.inspect.Type) -> str:
        match info:
            case msgspec.inspect.Metadata():
                return describe(info.type)
            case msgspec.inspect.UnionType():
                return " or ".join(filter(None, map(describe, info.types)))
            case msgspec.inspect.LiteralType():
                return "|".join(map(str, info.values))
            case msgspec.inspect.BoolType():
                return "true|false"
            case msgspec.inspect.IntType() | msgspec.inspect.FloatType():
                noun = "a number" if isinstance(info, msgspec.inspect.FloatType) else "an integer"
                limits = {">": info.gt, ">=": info.ge, "<": info.lt, "<=": info.le}
                given = [f"{sign} {limit:g}" for sign, limit in limits.items() if limit is not None]
                return f"{noun} {' and '.join(given)}".strip()
            case msgspec.inspect.NoneType():
                return ""
        return re.sub("Type$", "", type(info).__name__).lower()

    return describe(msgspec.inspect.type_info(kind))


def build(cls: type[S], values: Mapping[Any, object], what: str) -> S:
    """Build a `cls` from loosely typed values, and refuse unknown keys and invalid values."""
    fields = {field.name: field for field in msgspec.structs.fields(cls)}
    checked = {}
    for raw_key, value in values.items():
        key = key_of(raw_key)
        if key not in fields:
            raise unknown(f"{what} key", str(raw_key), fields)
        for interpretation in _interpretations(value):
            try:
                checked[key] = msgspec.convert(interpretation, fields[key].type)
                break
            except (msgspec.ValidationError, UnicodeEncodeError):  # the latter for non-UTF-8 text
                continue
        else:
            wanted = describe_type(fields[key].type)
            raise UsageError(f"{what}: {key} must be {wanted}, not {reprlib.repr(value)}")
    for name, field in fields.items():
        if field.required and name not in checked:
            raise UsageError(f"{what} needs {name}=...")
    return cls(**checked)


def parse_kind(spec: str | Mapping[Any, object], kinds: Mapping[str, type[S]], what: str) -> S:
    """Parse `kind:key=value,...`, or a mapping with a `kind` key."""
    values: dict[str, object]
    if isinstance(spec, str):
        name, _, rest = spec.partition(":")
        values = dict(pairs(rest.split(","), f"{what} '{spec}'")) if rest.strip() else {}
    else:
        values = {key_of(key): value for key, value in spec.items()}
        if "kind" not in values:
            raise UsageError(f"{what} needs a 'kind': one of {', '.join(kinds)}")
        name = str(values.pop("kind"))
    name = name.strip().lower()
    if name not in kinds:
        raise unknown(f"{what} kind", name, kinds)
    return build(kinds[name], values, f"{what} {name}")


def format_kind(spec: Spec, kinds: Mapping[str, type[Spec]]) -> str:
    """Format a spec as the string that `parse_kind` reads, leaving out default values."""
    name = next(name for name, cls in kinds.items() if type(spec) is cls)
    given = [
        f"{field.name}={getattr(spec, field.name)}".removesuffix(".0")
        for field in msgspec.structs.fields(spec)
        if getattr(spec, field.name) != field.default
    ]
    return f"{name}:{','.join(given)}" if given else name
