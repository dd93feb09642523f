"""Photographs with a real camera's noise, or with real defocus."""

import shutil
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from benchmarks.common import DATA, restore, scores, table

PHOTOS = DATA / "photos"


def noise() -> str:
    rows = []
    for label, prefix in (("Nam et al.", "cc"), ("PolyU", "polyu")):
        source, truth, out = (Path(prefix, name) for name in ("noisy", "clean", "out"))
        for folder in (source, truth):
            folder.mkdir(parents=True)
            for path in (PHOTOS / "noise" / folder.name).glob(f"{prefix}-*"):
                shutil.copy(path, folder)
        restore("--psf none --format png", source=source, output=out)
        before, after = (scores("psnr", of=each, truth=truth) for each in (source, out))
        rows.append([label, len(after), before.mean(), after.mean(), (after - before).min()])
    return table(["PSNR", "Pairs", "Input", "`--psf none`", "Lowest gain"], rows)


def defocus() -> str:
    rows = []
    for label, factor in (("Half size", 2), ("Full size", 1)):
        source, truth, out = (Path(label, name) for name in ("blurred", "sharp", "out"))
        for folder in (source, truth):
            folder.mkdir(parents=True)
            for path in (PHOTOS / "defocus" / folder.name).iterdir():
                imagecodecs.imwrite(folder / path.name, np.asarray(Image.open(path).reduce(factor)))
        restore(source=source, output=out)
        before, after = (
            scores("psnr", "--crop 24 --align 8", of=each, truth=truth) for each in (source, out)
        )
        rows.append([label, before.mean(), (after - before).mean(), (after - before).min()])
    return table(["PSNR", "Input", "Mean gain", "Lowest gain"], rows)


TABLES = (noise, defocus)
