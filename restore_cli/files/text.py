"""Text as people save it, and tables of numbers in it."""

import codecs
import re
from pathlib import Path

import numpy as np

from restore_cli.errors import UsageError, cause_of
from restore_cli.imaging import Array

NUMBER = re.compile(r"[-+]?((\d++\.?\d*+|\.\d++)(e[-+]?\d++)?|nan|inf|infinity)", re.I | re.A)
"""Possessive, or a long run of digits would be tried in every split."""
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|^ *%|//|^```")
"""A spreadsheet's #DIV/0! starts none."""


def read_text(path: Path, limit: int) -> str:
    """UTF-8, -16 or -32 with or without a byte-order mark, else Windows-1252; any line ends."""
    try:
        with path.open("rb") as stream:
            data = stream.read(limit + 1)
    except OSError as error:
        raise UsageError(cause_of(error)) from error
    if len(data) > limit:
        raise UsageError(f"the file is over the limit of {limit // 2**10:,} KiB")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a\0")


def _outside_quotes(line: str) -> list[str]:
    """Split at commas. Those in quotes are decimal marks."""
    parts = line.split('"')
    parts[1::2] = (quoted.replace(",", ".") for quoted in parts[1::2])
    return '"'.join(parts).split(",")


def _cells(lines: list[str]) -> list[list[str]]:
    """Split lines, by the separator that the table as a whole uses."""
    body = "\n".join(line for line in lines if re.fullmatch(r'[-+\d\s.,;"eE]++', line))
    if re.search(r'[\d"] *+;++ *+["\d.,+-]', body):
        rows, decimal_comma = [line.split(";") for line in lines], True
    elif re.search(r'[\d"][ \t]+["\d.+-]', body) and not re.search(r",[ \t]", body):
        rows, decimal_comma = [line.split() for line in lines], True
    elif '"' in body and "," in body:
        rows, decimal_comma = [_outside_quotes(line) for line in lines], True
    else:
        rows, decimal_comma = [line.split(",") for line in lines], False
        numeric = [row for row in rows if NUMBER.fullmatch(row[0].strip())]
        whole = "." not in body and all(len(row) % 2 == 0 for row in numeric)
        if whole and re.search(r",0\d", body):
            raise UsageError("its commas may be decimal marks; separate columns with semicolons")
    rows = [[cell.strip().strip('"').strip() for cell in row] for row in rows]
    return [[cell.replace(",", ".") for cell in row] for row in rows] if decimal_comma else rows


def _is_title(cells: list[str], width: int) -> bool:
    """Words or a rule, as opposed to a first row of `width` numbers with a slip in it."""
    others = [cell for cell in cells if not NUMBER.fullmatch(cell)]
    wordy = any(re.search(r"[^\W\d]|^[-=*_`]{2}", cell) for cell in others)
    if cells[0].isalpha() and len(cells) == width + 1 and len(others) == 1 and width > 1:
        return False  # a word before the first number
    return wordy and (len(cells) != width or 2 * len(others) > width)


def _content(line: str) -> str:
    """Without comments, brackets, and the blank cells that a spreadsheet adds at the end."""
    return COMMENT.split(line, 1)[0].lstrip(" []").rstrip(" \t[],;")


def _without_margins(rows: list[list[str]]) -> list[list[str]]:
    """A table need not start in its sheet's first column."""
    for cells in rows:
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
    starts = [next((n for n, cell in enumerate(cells) if cell), 0) for cells in rows]
    numeric = (start for start, row in zip(starts, rows, strict=True) if NUMBER.fullmatch(row[-1]))
    blank = min(numeric, default=0)
    return [cells[min(blank, start) :] for start, cells in zip(starts, rows, strict=True)]


def parse_table(text: str) -> Array:
    """Rows of numbers, under any titles and among any comments and blank rows."""
    numbered = [
        (number, line)
        for number, raw in enumerate(text.replace("−", "-").split("\n"), 1)
        if raw and (line := _content(raw)).strip(' \t,;"')
    ]
    table: list[list[float]] = []
    rows = _without_margins(_cells([line for _, line in numbered]))
    for (number, _), cells in zip(numbered, rows, strict=True):
        wrong = [cell for cell in cells if not NUMBER.fullmatch(cell)]
        if not table and _is_title(cells, len(rows[-1])):
            continue
        if wrong:
            raise UsageError(f"line {number}: '{wrong[0][:20]}' is not a number")
        if table and len(cells) != len(table[0]):
            raise UsageError(f"line {number} has {len(cells)} values; those above, {len(table[0])}")
        table.append([float(cell) for cell in cells])
    if not table:
        raise UsageError("it holds no numbers")
    heading = np.array(table[0])
    if len(table) - 1 == len(heading) > 2 and heading[0] in (0, 1) and all(np.diff(heading) == 1):
        raise UsageError("its first row looks like column numbers; remove it, or start it with #")
    return np.array(table)
