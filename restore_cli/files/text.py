"""Text files in common encodings, and tables of numbers as people and spreadsheets write them."""

import codecs
import re
from pathlib import Path

import numpy as np

from restore_cli.errors import UsageError, cause_of
from restore_cli.imaging import Array

NUMBER = re.compile(r"[-+]?((\d++\.?\d*+|\.\d++)(e[-+]?\d++)?|nan|inf|infinity)", re.I | re.A)
"""A decimal number. The quantifiers are possessive, to avoid backtracking over long digit runs."""
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|^ *%|//|^```")
"""The start of a comment. A spreadsheet's error value, such as #DIV/0!, is not one."""


def read_text(path: Path, limit: int) -> str:
    """Read at most `limit` bytes of text, and normalise its line ends.

    The encoding may be UTF-8, UTF-16 or UTF-32. Anything else is read as Windows-1252.
    """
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


def _split_quoted(line: str) -> list[str]:
    """Split a line at its commas. Commas inside quotes are decimal marks."""
    parts = line.split('"')
    parts[1::2] = (quoted.replace(",", ".") for quoted in parts[1::2])
    return '"'.join(parts).split(",")


def _split_cells(lines: list[str]) -> list[list[str]]:
    """Split the lines into cells, at the separator that the table as a whole uses."""
    body = "\n".join(line for line in lines if re.fullmatch(r'[-+\d\s.,;"eE]++', line))
    if re.search(r'[\d"] *+;++ *+["\d.,+-]', body):
        rows, decimal_comma = [line.split(";") for line in lines], True
    elif re.search(r'[\d"][ \t]+["\d.+-]', body) and not re.search(r",[ \t]", body):
        rows, decimal_comma = [line.split() for line in lines], True
    elif '"' in body and "," in body:
        rows, decimal_comma = [_split_quoted(line) for line in lines], True
    else:
        rows, decimal_comma = [line.split(",") for line in lines], False
        numeric = [row for row in rows if NUMBER.fullmatch(row[0].strip())]
        whole = "." not in body and all(len(row) % 2 == 0 for row in numeric)
        if whole and re.search(r",0\d", body):
            raise UsageError("its commas may be decimal marks; separate columns with semicolons")
    rows = [[cell.strip().strip('"').strip() for cell in row] for row in rows]
    return [[cell.replace(",", ".") for cell in row] for row in rows] if decimal_comma else rows


def _is_title(cells: list[str], width: int) -> bool:
    """Tell whether a row is a heading or a rule, and not `width` numbers with a typing error."""
    others = [cell for cell in cells if not NUMBER.fullmatch(cell)]
    wordy = any(re.search(r"[^\W\d]|^[-=*_`]{2}", cell) for cell in others)
    if cells[0].isalpha() and len(cells) == width + 1 and len(others) == 1 and width > 1:
        return False  # This is a row of numbers with a stray word before it.
    return wordy and (len(cells) != width or 2 * len(others) > width)


def _strip_line(line: str) -> str:
    """Remove comments, brackets, and the blank cells that a spreadsheet adds at the end."""
    return COMMENT.split(line, 1)[0].lstrip(" []").rstrip(" \t[],;")


def _without_margins(rows: list[list[str]]) -> list[list[str]]:
    """Remove blank columns, because a table need not start in its sheet's first column."""
    for cells in rows:
        while len(cells) > 1 and not cells[-1]:
            cells.pop()
    starts = [next((n for n, cell in enumerate(cells) if cell), 0) for cells in rows]
    numeric = (start for start, row in zip(starts, rows, strict=True) if NUMBER.fullmatch(row[-1]))
    blank = min(numeric, default=0)
    return [cells[min(blank, start) :] for start, cells in zip(starts, rows, strict=True)]


def parse_table(text: str) -> Array:
    """Parse rows of numbers, skipping headings above them, comments and blank rows."""
    numbered = [
        (number, line)
        for number, raw in enumerate(text.replace("−", "-").split("\n"), 1)
        if raw and (line := _strip_line(raw)).strip(' \t,;"')
    ]
    table: list[list[float]] = []
    rows = _without_margins(_split_cells([line for _, line in numbered]))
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
