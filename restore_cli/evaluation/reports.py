"""Format results as a table, JSON, CSV, JUnit XML or Markdown, with file names safely escaped."""

import csv
import io
import math
import re
import unicodedata
from statistics import fmean
from typing import Any
from xml.etree import ElementTree

from restore_cli.evaluation.catalogue import METRICS
from restore_cli.evaluation.pairs import Result

FORMATS = {"psnr": ".2f", "isnr": "+.2f", "ssim": ".4f", "ms_ssim": ".4f", "seconds": ".2f"}
FORMATS |= {"worst_psnr": ".2f", "delta_e": ".2f", "flip": ".4f", "edge_width": ".2f"}
MARKDOWN_ROWS = 200
"""The number of rows in a Markdown report. CI services limit the size of a job summary."""


def printable(text: str) -> str:
    """Escape control characters, and bytes that are not valid text."""
    hidden = ("Cc", "Cs", "Cn", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def csv_cell(text: str) -> str:
    """Escape CSV text against formula injection, even where cells are split at semicolons."""
    return re.sub(r"""(^|;)(?=[\s"]*[-=+@])""", r"\1'", printable(text))


def columns(results: list[Result]) -> list[str]:
    """List the metrics that any result has, in the order of display."""
    return [key for key in (*METRICS, "seconds") if any(key in r.scores for r in results)]


def format_score(scores: dict[str, Any], key: str) -> str:
    """Format one score for display."""
    value = scores.get(key)
    return "-" if value is None else format(value, FORMATS.get(key, ".4g"))


def means(results: list[Result]) -> dict[str, float | None]:
    """Average each metric over the images that have it."""
    values = {
        key: [r.scores[key] for r in results if r.scores.get(key) is not None]
        for key in columns(results)
    }
    return {key: fmean(each) if each else None for key, each in values.items()}


def worst_first(results: list[Result]) -> list[Result]:
    """Sort the failed images first, then those with warnings, and then the worst or softest."""

    def quality(scores: dict[str, Any]) -> float:
        if "psnr" in scores:
            return float(scores["psnr"])
        return -math.inf if scores.get("edge_width") is None else -float(scores["edge_width"])

    return sorted(results, key=lambda r: (not r.problems, not r.warnings, quality(r.scores)))


def verdict(results: list[Result]) -> str:
    """Summarize how many images passed or failed."""
    failed = sum(bool(result.problems) for result in results)
    return (
        f"{failed} of {len(results)} failed"
        if failed
        else f"{len(results)} of {len(results)} passed"
    )


def warnings(results: list[Result]) -> list[str]:
    """List each distinct warning once, with the first image that has it and a count."""
    names: dict[str, list[str]] = {}
    for result in results:
        unmeasured = [
            f"{metric} cannot be measured: {reason}"
            for metric, reason in result.unmeasured.items()
            if metric not in ("ssim", "ms_ssim") and not result.failures
        ]
        for warning in result.warnings + unmeasured:
            names.setdefault(warning, []).append(result.name)
    return [
        f"{first} and {len(rest)} more: {warning}" if rest else f"{first}: {warning}"
        for warning, (first, *rest) in names.items()
    ]


def table(results: list[Result]) -> str:
    """Format the results as a plain-text table."""
    keys = columns(results)
    rows = [["image", *keys, ""]]
    for r in results:
        mark = "FAIL" if r.problems else ""
        rows.append([printable(r.name), *(format_score(r.scores, k) for k in keys), mark])
    if len(results) > 1:
        mean = means(results)
        rows.append(["mean", *(format_score(mean, key) for key in keys), ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    ranges = sorted({r.scores["data_range"] for r in results if "psnr" in r.scores})
    if ranges and ranges != [255]:
        upper = f" to {ranges[-1]:g}" if len(ranges) > 1 else ""
        lines.append(f"data range: {ranges[0]:g}{upper}")
    return "\n".join(lines)


def document(results: list[Result]) -> dict[str, Any]:
    """Build the document that `--json` prints."""
    blank = dict.fromkeys(columns(results))
    images = [
        {"name": r.name, **blank, **r.scores, "passed": not r.problems, "failures": r.problems}
        | ({"warnings": r.warnings} if r.warnings else {})
        | ({"unmeasured": r.unmeasured} if r.unmeasured else {})
        for r in results
    ]
    return {"images": images, "mean": means(results), "passed": all(i["passed"] for i in images)}


def as_csv(results: list[Result]) -> str:
    keys, text = columns(results), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", *keys, "passed", "failures"])
    for r in results:
        passed, why = str(not r.problems).lower(), csv_cell("; ".join(r.problems))
        writer.writerow([csv_cell(r.name), *map(r.scores.get, keys), passed, why])
    return text.getvalue()


def as_junit(results: list[Result]) -> str:
    """Write a test case for each image. A failed gate is a failure, and no score is an error."""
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
        scores = ", ".join(f"{key} {format_score(r.scores, key)}" for key in columns([r]))
        ElementTree.SubElement(case, "system-out").text = scores
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def as_markdown(results: list[Result]) -> str:
    def escape(text: str) -> str:
        marks = r"[\\`*\[\]<>|&~!$@#:]|(?<![^\W_])_|_(?![^\W_])"
        return re.sub(marks, lambda mark: f"&#{ord(mark[0])};", printable(text))

    keys, mean = columns(results), means(results)
    rows = [["Image", *keys, "Result"], ["---", *["---:"] * len(keys), "---"]]
    for r in worst_first(results)[:MARKDOWN_ROWS]:
        outcome = f"**failed**: {escape('; '.join(r.problems))}" if r.problems else "passed"
        outcome += f" (**warning**: {escape('; '.join(r.warnings))})" if r.warnings else ""
        rows.append([escape(r.name), *(format_score(r.scores, key) for key in keys), outcome])
    rows.append(["**mean**", *(format_score(mean, key) for key in keys), ""])
    lines = [f"### Image quality: {verdict(results)}", "", *(f"| {' | '.join(r)} |" for r in rows)]
    if len(results) > MARKDOWN_ROWS:
        lines += ["", f"The worst {MARKDOWN_ROWS} are listed."]
    return "\n".join(lines) + "\n"
