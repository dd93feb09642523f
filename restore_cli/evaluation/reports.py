"""Results as a table, JSON, CSV, JUnit and Markdown. File names stay text in all of them."""

import csv
import io
import re
import unicodedata
from statistics import fmean
from typing import Any
from xml.etree import ElementTree

from restore_cli.evaluation.metrics import HIGHER_IS_BETTER
from restore_cli.evaluation.pairs import Result

FORMATS = {"psnr": ".2f", "isnr": "+.2f", "ssim": ".4f", "ms_ssim": ".4f", "seconds": ".2f"}
MARKDOWN_ROWS = 200
"""Job summaries have a size limit."""


def printable(text: str) -> str:
    """With escapes for control characters and for bytes that are not text."""
    hidden = ("Cc", "Cs", "Cn", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula, even one that splits at semicolons."""
    return re.sub(r"""(^|;)(?=[\s"]*[-=+@])""", r"\1'", printable(text))


def columns(results: list[Result]) -> list[str]:
    return [key for key in (*HIGHER_IS_BETTER, "seconds") if any(key in r.scores for r in results)]


def shown(scores: dict[str, Any], key: str) -> str:
    value = scores.get(key)
    return "-" if value is None else format(value, FORMATS.get(key, ".4g"))


def means(results: list[Result]) -> dict[str, float | None]:
    values = {
        key: [r.scores[key] for r in results if r.scores.get(key) is not None]
        for key in columns(results)
    }
    return {key: fmean(each) if each else None for key, each in values.items()}


def worst_first(results: list[Result]) -> list[Result]:
    return sorted(results, key=lambda r: (not r.problems, r.scores.get("psnr", -1e9)))


def verdict(results: list[Result]) -> str:
    failed = sum(bool(result.problems) for result in results)
    return (
        f"{failed} of {len(results)} failed"
        if failed
        else f"{len(results)} of {len(results)} passed"
    )


def warnings(results: list[Result]) -> list[str]:
    """Each once, with the images that it holds for."""
    names: dict[str, list[str]] = {}
    for result in results:
        for warning in result.warnings:
            names.setdefault(warning, []).append(result.name)
    return [
        first + f" and {len(rest)} more" * bool(rest) + f": {warning}"
        for warning, (first, *rest) in names.items()
    ]


def table(results: list[Result]) -> str:
    keys = columns(results)
    rows = [["image", *keys, ""]]
    for r in results:
        rows.append(
            [printable(r.name), *(shown(r.scores, k) for k in keys), "FAIL" * bool(r.problems)]
        )
    if len(results) > 1:
        mean = means(results)
        rows.append(["mean", *(shown(mean, key) for key in keys), ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    ranges = sorted({r.scores["data_range"] for r in results if "data_range" in r.scores})
    if ranges and ranges != [255]:
        lines.append(f"data range: {ranges[0]:g}" + f" to {ranges[-1]:g}" * (len(ranges) > 1))
    return "\n".join(lines)


def document(results: list[Result]) -> dict[str, Any]:
    """For `--json`."""
    blank = dict.fromkeys(columns(results))
    images = [
        {"name": r.name, **blank, **r.scores, "passed": not r.problems, "failures": r.problems}
        | ({"warnings": r.warnings} if r.warnings else {})
        for r in results
    ]
    return {"images": images, "mean": means(results), "passed": all(i["passed"] for i in images)}


def as_csv(results: list[Result]) -> str:
    keys, text = columns(results), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", *keys, "passed", "failures"])
    for r in results:
        passed, why = str(not r.problems).lower(), cell("; ".join(r.problems))
        writer.writerow([cell(r.name), *map(r.scores.get, keys), passed, why])
    return text.getvalue()


def as_junit(results: list[Result]) -> str:
    """A test case for each image: a failure for a gate, an error where it could not be scored."""
    failures = sum(bool(r.failures) for r in results)
    errors = sum(bool(r.problems) for r in results) - failures
    counts = {"tests": str(len(results)), "failures": str(failures), "errors": str(errors)}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name="restore-cli evaluate")
    for r in results:
        case = ElementTree.SubElement(suite, "testcase", classname="image", name=printable(r.name))
        if r.problems:
            why = printable("; ".join(r.problems))
            ElementTree.SubElement(
                case, "failure" if r.failures else "error", message=why
            ).text = why
        scores = ", ".join(f"{key} {shown(r.scores, key)}" for key in columns([r]))
        ElementTree.SubElement(case, "system-out").text = scores
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def as_markdown(results: list[Result]) -> str:
    def plain(text: str) -> str:
        marks = r"[\\`*\[\]<>|&~!$@#:]|(?<![^\W_])_|_(?![^\W_])"
        return re.sub(marks, lambda mark: f"&#{ord(mark[0])};", printable(text))

    keys, mean = columns(results), means(results)
    rows = [["Image", *keys, "Result"], ["---", *["---:"] * len(keys), "---"]]
    for r in worst_first(results)[:MARKDOWN_ROWS]:
        outcome = f"**failed**: {plain('; '.join(r.problems))}" if r.problems else "passed"
        rows.append([plain(r.name), *(shown(r.scores, key) for key in keys), outcome])
    rows.append(["**mean**", *(shown(mean, key) for key in keys), ""])
    lines = [f"### Image quality: {verdict(results)}", "", *(f"| {' | '.join(r)} |" for r in rows)]
    if len(results) > MARKDOWN_ROWS:
        lines += ["", f"The worst {MARKDOWN_ROWS} are listed."]
    return "\n".join(lines) + "\n"
