"""Count the generated inputs that a restoration makes worse without a warning.

python -m benchmarks.robustness SEED [NUMBER]... runs a seed, or only some of its inputs. It prints
each harmful result, and exits with 1 if one of those came without a warning.
"""

import json
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.common import arguments, table
from benchmarks.trials import METHODS, SCENES, Recipe, Trial, draw
from restore_cli.imaging import Array

SEED = 1000
"""The seed of the table in the docs. Those under 1000 were used in development, and those
from a million in training."""
COUNT = 300
TOLERANCE = 0.5
"""The loss of PSNR, in dB, above which a result is worse than its input."""
CLEARANCE = 24
"""Pixels this near to the disturbance are not judged."""
WINDOW = 9
"""The σ of the Gaussian windows, in pixels, which average as much as squares of 32×32. A square's
edge could part a sharpened star from its own rim. A window spans all channels or planes."""


class Verdict(NamedTuple):
    number: int
    recipe: Recipe
    gain: float
    """In dB, over everything away from the disturbance."""
    worst_gain: float
    """In dB, in the worst window there."""
    warnings: list[str]

    @property
    def worse(self) -> bool:
        return not self.worst_gain >= -TOLERANCE

    @property
    def silently_worse(self) -> bool:
        return self.worse and not self.warnings

    def __str__(self) -> str:
        gains = f"{self.gain:+.1f} dB overall, {self.worst_gain:+.1f} dB in the worst window"
        said = "; ".join(self.warnings) or "NO WARNING"
        return f"{self.number}: {', '.join(self.recipe)}: {gains}: {said}"


def gains(trial: Trial, result: Array) -> tuple[float, float]:
    """Return the gain in PSNR away from the disturbance: overall, and in the worst window."""
    far = ~ndimage.maximum_filter(trial.disturbed, 2 * CLEARANCE + 1)
    errors = [
        np.where(far, np.square(each - trial.truth).mean(axis=0), 0)
        for each in (trial.observed, result)
    ]
    if not np.isfinite(errors[1]).all():
        return -np.inf, -np.inf
    centres = ndimage.minimum_filter(far, 2 * WINDOW + 1, mode="constant")
    before, after = (ndimage.gaussian_filter(e, WINDOW, mode="constant")[centres] for e in errors)
    ratios = errors[0].sum() / errors[1].sum(), 1 / (after / before).max()
    return float(10 * np.log10(ratios[0])), float(10 * np.log10(ratios[1]))


def _write(trial: Trial, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    if trial.recipe.scene == "colour photograph":
        tifffile.imwrite(path, np.moveaxis(trial.observed, 0, -1), photometric="rgb")
    else:
        pixels = trial.observed.squeeze()
        tifffile.imwrite(path, pixels, metadata={"axes": "ZYX"[-pixels.ndim :]})


def _read(trial: Trial, path: Path) -> Array:
    pixels = tifffile.imread(path)
    return np.moveaxis(pixels, -1, 0) if trial.recipe.scene == "colour photograph" else pixels


def judge(seed: int, numbers: Iterable[int]) -> Iterator[Verdict]:
    """Restore these inputs with the command, in the working folder. A failure is an exception."""
    Path("given.yaml").write_text("psf: psf/{stem}.npy\npsf_exact: true\n")
    Path("psf").mkdir(exist_ok=True)
    batches = defaultdict[str, dict[int, Trial]](dict)
    for number in numbers:
        trial = draw(seed, number)
        _write(trial, Path(f"in/{number}.tif"))
        _write(replace(trial, observed=np.float32(trial.truth)), Path(f"truth/{number}.tif"))
        np.save(f"psf/{number}.npy", trial.psf)
        psf = "--psf auto" if trial.recipe.knowledge == "auto" else "-c given.yaml"
        batches[f"{psf} -m {trial.recipe.method}"][number] = trial
    for flags, trials in batches.items():
        Path("out").mkdir(exist_ok=True)
        inputs = (f"in/{number}.tif" for number in trials)
        command = arguments("restore", *inputs, "-o out -q --overwrite --json", flags)
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(done.stderr)
        for record in map(json.loads, done.stdout.splitlines()):
            trial = trials[number := int(Path(record["input"]).stem)]
            found = gains(trial, _read(trial, Path(record["output"])))
            yield Verdict(number, trial.recipe, *found, record["warnings"])


def _row(label: str, verdicts: list[Verdict]) -> list:
    return [
        label,
        len(verdicts),
        float(np.median([each.gain for each in verdicts])),
        sum(bool(each.warnings) for each in verdicts),
        sum(each.worse and not each.silently_worse for each in verdicts),
        sum(each.silently_worse and not each.gain >= -TOLERANCE for each in verdicts),
        sum(each.silently_worse for each in verdicts),
    ]


def report(verdicts: Iterable[Verdict]) -> str:
    """Print each harmful result, and return the table."""
    default = next(iter(METHODS))
    groups = {label: [] for label in (*SCENES, *METHODS)}
    for each in sorted(verdicts):
        groups[each.recipe.method].append(each)
        if each.recipe.method == default:
            groups[each.recipe.scene].append(each)
        if each.worse:
            print(each)
    rows = [
        _row(f"`{label}`, all scenes" if label in METHODS else label.capitalize(), group)
        for label, group in groups.items()
        if group
    ]
    header = ["", "Inputs", "Median gain, dB", "Warned", "Worse, with a warning"]
    return table([*header, "Silently worse overall", "Silently worse in a window"], rows)


def harm() -> str:
    return f"Seed {SEED}:\n\n{report(judge(SEED, range(COUNT)))}"


TABLES = (harm,)


@click.command(help=__doc__)
@click.argument("seed", type=click.IntRange(0))
@click.argument("numbers", type=click.IntRange(0), nargs=-1)
@click.option("--keep", type=click.Path(file_okay=False), help="Keep the files in this folder.")
def main(seed: int, numbers: tuple[int, ...], keep: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(keep or folder).mkdir(parents=True, exist_ok=True)
        with chdir(keep or folder):
            verdicts = list(judge(seed, numbers or range(COUNT)))
    print(report(verdicts))
    raise SystemExit(int(any(each.silently_worse for each in verdicts)))


if __name__ == "__main__":
    main()
