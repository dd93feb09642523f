"""Time and memory. Run these benchmarks on an idle machine."""

import json
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import psutil
import tifffile
from PIL import Image

from benchmarks.common import (
    PAD,
    arguments,
    central_crop,
    classic,
    colour_photos,
    degrade,
    grey_photos,
    kernel,
    restore,
    run,
    save,
    scores,
    table,
    time_command,
    write_blurred_crops,
)
from restore_cli.imaging import Array

SHAKE = "shake:size=21"
FOLDER = 48


def best_of(count: int, work: Callable[[], object]) -> float:
    times = []
    for _ in range(count):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def mosaic(tile: Array, height: int, width: int) -> Array:
    padding = [(0, height - tile.shape[0]), (0, width - tile.shape[1]), (0, 0)]
    return np.pad(tile, padding[: tile.ndim], "symmetric")


def bm3d() -> str:
    from restore_cli.denoisers import bm3d as ours
    from restore_cli.denoisers import reference

    rows = []
    for name, image in classic("cameraman", "house", "lena", "jetplane").items():
        noisy = image[None] + 25 * np.random.default_rng(0).standard_normal(image.shape, np.float32)
        psnrs, times = [], []
        for denoiser, repeats in ((ours, 5), (reference, 1)):
            psnrs.append(
                10 * np.log10(255**2 / np.mean((denoiser.denoise(noisy, 25) - image) ** 2))
            )
            times.append(best_of(repeats, lambda: denoiser.denoise(noisy, 25)))  # noqa: B023
        rows.append(
            [f"{name}, {len(image)}²", *map(float, psnrs), *times, f"{times[1] / times[0]:.0f}×"]
        )
    return table(
        ["σ = 25", "Our PSNR", "The package's", "Our seconds", "The package's", "Faster by"], rows
    )


def photo() -> str:
    from skimage.restoration import richardson_lucy

    rows, psf = [], kernel(SHAKE).astype(np.float32)
    scene = Image.fromarray(mosaic(colour_photos()["astronaut"], 2000, 3000))
    for label, mode in (("Colour", "RGB"), ("Grey", "L")):
        scene.convert(mode).save("truth.png", compress_level=1)
        degrade("truth.png", "--noise 2 --psf", SHAKE, output="in.png")
        ours = min(
            time_command("restore in.png -o out.png -q --overwrite --psf", SHAKE) for _ in range(2)
        )
        channels = np.atleast_3d(np.asarray(Image.open("in.png"), np.float32)).transpose(2, 0, 1)
        theirs = best_of(1, lambda: [richardson_lucy(c / 255, psf, 30) for c in channels])  # noqa: B023
        rows.append([label, ours, theirs, f"{theirs / ours:.1f}×"])
    return table(["6 megapixels", "Seconds", "scikit-image's", "Faster by"], rows)


def folder() -> str:
    rows = []
    colour = {name: central_crop(photo, 256 + 2 * PAD) for name, photo in colour_photos().items()}
    for label, scenes in (("grey", grey_photos()), ("colour", colour)):
        copies = range(FOLDER // len(scenes))
        scenes = {f"{name}{n}": scene for name, scene in scenes.items() for n in copies}
        write_blurred_crops(scenes, "--noise 2 --psf", SHAKE, output=f"in-{label}")
        ours = time_command(f"restore in-{label} -o {label} -q --psf", SHAKE)
        rows.append([f"{FOLDER} {label}", ours])
        shutil.rmtree("whole")
    return table(["Pictures of 256²", "Seconds"], rows)


def cpu_seconds() -> float:
    """Return the CPU time of all child processes that have ended."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def cores() -> str:
    """Measure the serial share as the time for which one of two cores idles, and
    by Amdahl's law."""
    tifffile.imwrite("truth.tif", mosaic(colour_photos()["astronaut"], 4000, 6000))
    degrade("truth.tif", "--noise 2 --psf", SHAKE, output="in.tif")
    one, before = time_command("restore in.tif -o 1.tif -q -j 1 --psf", SHAKE), cpu_seconds()
    two = time_command("restore in.tif -o 2.tif -q -j 2 --psf", SHAKE)
    idle = 2 * two - (cpu_seconds() - before)
    same = np.array_equal(tifffile.imread("1.tif"), tifffile.imread("2.tif"))
    return table(
        [
            "24 megapixels, colour",
            "One core",
            "Two",
            "Serial share",
            "By Amdahl's law",
            "Same output",
        ],
        [["Seconds", one, two, f"{idle / one:.1%}", f"{2 * two / one - 1:.0%}", same]],
    )


def time_and_memory(*parts: object) -> tuple[float, float]:
    """Run a command. Return its seconds, and the peak resident memory of all its
    processes in GiB."""
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(arguments(*parts))
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(True)]))
        time.sleep(0.05)
    assert process.returncode == 0
    return time.perf_counter() - started, peak / 2**30


def large() -> str:
    rows, grey = [], classic("lena")["lena"].astype(np.uint16) * 200
    for label, tile, noise, side in (
        ("8-bit colour", colour_photos()["astronaut"], 2, 10_000),
        ("16-bit grey", grey, 400, 10_000),
        ("16-bit grey", grey, 400, 3163),
    ):
        tifffile.imwrite("truth.tif", mosaic(tile, side, side))
        degrade("truth.tif", f"--noise {noise} --psf", SHAKE, output="in.tif")
        seconds, peak = time_and_memory("restore in.tif -o tiled.tif -q --overwrite --psf", SHAKE)
        rows.append([f"{side**2 / 1e6:.0f} megapixels, {label}", seconds / side**2 * 1e6, peak, ""])
    [record] = restore("--memory 16G --psf", SHAKE, source="in.tif", output="whole.tif")
    assert record["tiles"] == 1
    rows[-1][-1] = scores("psnr", of="tiled.tif", truth="whole.tif")[0]
    return table(["", "Seconds per megapixel", "Peak GiB", "Tiled against untiled, dB"], rows)


def batch() -> str:
    lena = classic("lena")["lena"]
    save("truth", {f"{n:03}": lena[n : n + 96, n : n + 96] for n in range(200)})
    degrade("truth", "--psf disk:radius=3 --noise 2 --format png")
    times = [
        time_command(f"restore blurred -o j{jobs} -q --psf disk:radius=3 -j {jobs}")
        for jobs in (1, 2)
    ]
    same = not scores("mse", of="j1", truth="j2").any()
    return table(
        ["200 files of 96²", "One core", "Two", "Ratio", "Same output"],
        [["Seconds", *times, times[0] / times[1], same]],
    )


def blind() -> str:
    rows = []
    for height, width in ((1000, 1000), (2000, 3000)):
        save("truth", {"photo": mosaic(colour_photos()["astronaut"], height, width)})
        degrade("truth", "--noise 1.5 --psf", SHAKE)
        found = json.loads(run("psf estimate blurred/photo.npy --json"))
        rows.append(
            [
                f"{height * width / 1e6:.0f} megapixels",
                found["seconds"],
                restore("--psf", SHAKE)[0]["seconds"],
            ]
        )
    return table(["Colour", "Seconds to estimate", "Seconds to restore"], rows)


def start() -> str:
    ours = best_of(15, lambda: run("restore --help"))
    click = best_of(15, lambda: subprocess.run([sys.executable, "-c", "import click"], check=True))
    return table(
        ["", "`restore --help`", "`import click`", "Ratio"],
        [["Milliseconds", round(1e3 * ours), round(1e3 * click), ours / click]],
    )


TABLES = (bm3d, photo, folder, cores, large, batch, blind, start)
