"""The quality of blind PSF estimation (`--psf auto`)."""

import json
import shutil
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image
from scipy import ndimage, optimize

from benchmarks.common import (
    DATA,
    degrade,
    grey_photos,
    kernel,
    restore,
    run,
    save,
    scores,
    table,
    write_blurred_crops,
)
from benchmarks.quality import levin_row
from benchmarks.real_photos import koehler_psnr, similarity
from benchmarks.shots import camera, large
from restore_cli.imaging import Array

ALIGNED = "--crop 15 --align 6"
PHOTOS = DATA / "photos"
MATCHING_SIMILARITY = 0.85
"""Two kernels count as matching from this `similarity`."""
SHARP = "astronaut camera chelsea coffee coins page rocket text"
"""Sharp images from scikit-image. GB82's photographs add night scenes and shallow focus."""


def shaken() -> str:
    found = {}
    for path in sorted((PHOTOS / "shaken" / "blurred").iterdir()):
        run("psf estimate", path, "-q --overwrite -o kernel.npy")
        reference = Image.open(PHOTOS / "shaken" / "kernels" / f"{path.stem}.png").convert("L")
        found[path.stem] = similarity(np.load("kernel.npy"), np.asarray(reference))
    rows = []
    for kind in ("day", "night", "text", "face", ""):
        values = np.array([value for name, value in found.items() if name.startswith(kind)])
        alike = f"{np.count_nonzero(values >= MATCHING_SIMILARITY)} of {len(values)}"
        rows.append([kind.capitalize() or "All", alike, np.median(values), values.min()])
    return table(["", "Match the reference", "Median similarity", "Lowest"], rows)


def koehler() -> str:
    def scored(folder: Path) -> Array:
        paths = sorted(folder.glob("*.png"))
        truths = (PHOTOS / "koehler" / "sharp" / f"{path.stem[:6]}.jpg" for path in paths)
        pairs = zip(map(imagecodecs.imread, paths), map(imagecodecs.imread, truths), strict=True)
        return np.array([koehler_psnr(*pair) for pair in pairs])

    restore("--psf auto", source=(source := PHOTOS / "koehler" / "blurred"))
    before, after = scored(source), scored(Path("out"))
    long = np.isin(np.arange(24) % 12 + 1, (8, 9, 10))
    rows = [
        [label, each.mean(), each[long].mean(), each[~long].mean(), (each - before).min()]
        for label, each in (("Input", before), ("`--psf auto`", after))
    ]
    return table(["PSNR", "All 24", "The 6 longest shakes", "The other 18", "Lowest gain"], rows)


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
        write_blurred_crops(grey_photos(), "--noise 1.5 --psf", blur)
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
    from skimage import data

    Path("truth").mkdir()
    for name in SHARP.split():
        imagecodecs.imwrite(f"truth/{name}.png", getattr(data, name)())
    for path in [*(DATA / "training" / "gb82").iterdir(), *(PHOTOS / "soft" / "sharp").iterdir()]:
        if not path.name.startswith(("mc", "house")):  # Those are not photographs.
            shutil.copy(path, "truth")
    records = restore("--psf auto --format png", source="truth")
    without = sum(record["psf"] == "none" for record in records)
    kept = scores("psnr")
    return table(
        ["Sharp photographs", "Given no PSF", "Median PSNR against itself", "Lowest"],
        [[len(records), without, np.median(kept), kept.min()]],
    )


def gaussian_fwhm(psf: Array) -> float:
    """Return the FWHM of the best-fitting Gaussian, in pixels."""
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
        error = gaussian_fwhm(np.load("p.npy")) / gaussian_fwhm(psf) - 1
        rows.append([f"`{blur}`", found["sources"], f"{100 * error:+.1f}%"])
    return table(["", "Sources used", "Error of the width"], rows)


TABLES = (shaken, koehler, levin, kinds, camera, large, sharp, points)
