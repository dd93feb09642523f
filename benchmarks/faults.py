"""False alarms of the defect detectors and the PSF check, wrong PSFs, and a varying PSF."""

import resource
from itertools import product

import numpy as np

from benchmarks.common import (
    DATA,
    classic,
    colour_photos,
    degrade,
    gains,
    grey_photos,
    kernel,
    restore,
    save,
    star_field,
    table,
    write_blurred_crops,
)
from benchmarks.papers import SCENARIOS
from restore_cli import config
from restore_cli.psf import sources

BLURS = ("shake:size=21", "gaussian:sigma=1.6", "disk:radius=4", "shake:size=41")
CELLS = 5
"""The number of kernels along each axis of the varying PSF."""


def _alarms(label: str, records: list[dict]) -> list:
    planes = [record.get("channels", [record]) for record in records]
    foreign = sum(any(p["pixels"]["foreign"] for p in each) for each in planes)
    banded = sum(any(p["noise"]["banding"] for p in each) for each in planes)
    defects = max(p["pixels"]["defect"] for each in planes for p in each)
    return [
        label,
        len(records),
        foreign,
        banded,
        defects,
        sum(bool(r["warnings"]) for r in records),
    ]


def alarms() -> str:
    """Count the false alarms on images without defects, restored with their true PSFs."""
    levin = DATA / "levin"
    captures = restore("--psf", levin / "psf" / "{stem}.txt", source=levin / "blurred")
    rows, records = [_alarms("Levin's captures", captures)], []
    save("truth", classic("cameraman", "lena"))
    for path in SCENARIOS:
        degrade("truth", "-c", path)
        psf = sources.describe(config.load(path)["psf"])
        records += restore("--boundary periodic --psf", psf)
    rows.append(_alarms("The six scenarios", records))
    stars = {f"field{n}": star_field(n, n, width)[0] + 100 for n, width in ((60, 1.5), (600, 0))}
    noises = ("--noise 1 --noise jpeg:quality=80", "--noise poisson:gain=0.25")
    for label, scenes, trials in (
        ("Grey pictures", grey_photos(), product(BLURS, ["--noise 2"])),
        ("Colour, JPEG and photon noise", colour_photos(), product(BLURS[:1], noises)),
    ):
        records = []
        for blur, noise in trials:
            write_blurred_crops(scenes, "--psf", blur, noise)
            records += restore("--psf", blur)
        rows.append(_alarms(label, records))
    save("truth", stars)
    save("blurred", {})
    records = []
    for blur in ("moffat:fwhm=3", "gaussian:sigma=1.5", "airy:radius=4"):
        degrade("truth", "--noise poisson:gain=1,sigma=2 --psf", blur)
        records += restore("--psf", blur)
    rows.append(_alarms("Stars and spots", records))
    header = ["", "Images", "With overlays", "With banding", "Most defects", "Warned"]
    return table(header, rows)


def wrong() -> str:
    """Count how often a harmful PSF is warned of."""
    rows = []
    for true, told in (
        ("gaussian:sigma=1.5", "gaussian:sigma=3"),
        ("disk:radius=3", "disk:radius=4.5"),
        ("motion:length=11", "motion:length=11,angle=45"),
        ("shake:size=21,seed=1", "shake:size=21,seed=2"),
    ):
        write_blurred_crops(grey_photos(), "--noise 2 --psf", true)
        warned = np.array([bool(record["warnings"]) for record in restore("--psf", told)])
        worse = gains() < 0
        rows.append([f"`{true}`", f"`{told}`", worse.sum(), (warned & worse).sum()])
    return table(["The blur", "The PSF given", "Worse than the input, of 8", "Warned of"], rows)


def _lens(row: float, column: float) -> str:
    """Return the PSF at a position from 0 to 1. Its σ grows from 1 to 3 by 1.5 in the corners."""
    far = min(1.0, np.hypot(row - 0.5, column - 0.5) / (0.5 - 0.5 / CELLS) / 2**0.5)
    angle = np.degrees(np.arctan2(0.5 - row, column - 0.5)) % 180
    return f"gaussian:sigma={1 + 2 * far:.3f},minor={1 + 0.5 * far:.3f},angle={angle:.1f},size=21"


def _processor_seconds(*flags: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    restore("--jobs 1", *flags)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def field() -> str:
    """Compare restoring with a varying PSF against restoring with each region's kernel alone."""
    places = (np.arange(CELLS) + 0.5) / CELLS
    np.save("lens.npy", [[kernel(_lens(row, column)) for column in places] for row in places])
    [scene], rows = classic("lena").values(), []
    save("truth", {"scene": scene})
    degrade("truth", "--noise 2 --psf field:path=lens.npy")
    side, regions = len(scene) // CELLS, ((2, 2), (0, 2), (2, 4), (0, 0), (4, 4))

    def psnr(row: int, column: int) -> float:
        part = np.s_[row * side : (row + 1) * side, column * side : (column + 1) * side]
        error = np.load("out/scene.npy")[part] - scene[part].astype(float)
        return float(10 * np.log10(255**2 / np.mean(error**2)))

    for method in ("learned", "wiener", "huber", "richardson-lucy"):
        seconds = _processor_seconds("--method", method, "--psf field:path=lens.npy")
        losses, alone = [-psnr(*region) for region in regions], []
        for index, (row, column) in enumerate(regions):
            own = _lens(places[row], places[column])
            alone.append(_processor_seconds("--method", method, "--psf", own))
            losses[index] += psnr(row, column)
        rows.append([f"`{method}`", *losses, f"{seconds / np.mean(alone):.2f}×"])
    return table(["Loss, dB", "Centre", "Top", "Right", "Top left", "Bottom right", "Time"], rows)


TABLES = (alarms, wrong, field)
