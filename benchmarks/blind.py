"""`--psf auto`."""

import json

import numpy as np
from scipy import ndimage, optimize

from benchmarks.common import (
    colour_photos,
    degrade,
    grey_photos,
    kernel,
    photographed,
    restore,
    run,
    save,
    scores,
    table,
)
from benchmarks.quality import levin_row
from restore_cli.imaging import Array

ALIGNED = "--crop 15 --align 6"


def levin() -> str:
    return table(
        ["PSNR", "All 32", "im3 and im4", "Worst"],
        [levin_row("`--psf auto`", "--psf auto", reach=10)],
    )


def kinds() -> str:
    rows = []
    for blur in (
        "disk:radius=4",
        "motion:length=15,angle=30",
        "gaussian:sigma=2",
        "shake:size=21,seed=1",
    ):
        photographed(grey_photos(), "--noise 1.5 --psf", blur)
        restore("--psf", blur)
        known = scores("psnr", ALIGNED)
        found = [record["psf_estimate"]["kind"] for record in restore("--psf auto")]
        loss = known - scores("psnr", ALIGNED)
        rows.append(
            [
                f"`{blur}`",
                f"{found.count(blur.partition(':')[0])} of {len(found)}",
                known.mean(),
                loss.mean(),
                loss.max(),
            ]
        )
    return table(["", "Right kind", "PSNR, true PSF", "Mean loss", "Worst loss"], rows)


def sharp() -> str:
    save("truth", grey_photos() | {f"{name}-colour": x for name, x in colour_photos().items()})
    records = restore("--psf auto", source="truth")
    untouched = sum(record["psf"] == "none" for record in records)
    return table(
        ["Sharp photographs", "Left untouched", "Least PSNR against itself"],
        [[len(records), untouched, scores("psnr").min()]],
    )


def width(psf: Array) -> float:
    """The FWHM of the Gaussian that fits best."""
    down, across = np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2

    def misfit(p: Array) -> Array:
        return (
            p[0] * np.exp(-((down - p[2]) ** 2 + (across - p[3]) ** 2) / (2 * p[1] ** 2)) - psf
        ).ravel()

    return 2.355 * abs(optimize.least_squares(misfit, [psf.max(), 2, 0, 0]).x[1])


def points() -> str:
    rng, rows = np.random.default_rng(0), []
    for blur in ("gaussian:sigma=1.2", "moffat:fwhm=3.5", "airy:radius=6"):
        psf, field = np.pad(kernel(blur), 4), np.full((600, 600), 200.0)
        for _ in range(120):
            star = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(psf), rng.uniform(-0.5, 0.5, 2)))
            top, left = rng.integers(0, 600 - len(psf), 2)
            field[top : top + len(psf), left : left + len(psf)] += star.real * 10 ** rng.uniform(
                3, 6.5
            )
        save("truth", {"field": field})
        degrade("truth", "--psf none --noise poisson:gain=1,sigma=3 --dtype uint16")
        found = json.loads(
            run("psf estimate blurred/field.npy --kind points -o p.npy --overwrite --json")
        )
        error = width(np.load("p.npy")) / width(psf) - 1
        rows.append([f"`{blur}`", found["sources"], f"{100 * error:+.1f}%"])
    return table(["", "Sources used", "Error of the width"], rows)


TABLES = (levin, kinds, sharp, points)
