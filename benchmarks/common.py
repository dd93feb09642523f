"""Helpers that the benchmarks share. Each table is computed in an empty working folder."""

import csv
import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from restore_cli.imaging import Array
from restore_cli.methods import BUILT_IN, SOLVERS
from restore_cli.psf import sources

ROOT = Path(__file__).resolve().parent.parent
DOCS, CONFIGS = ROOT / "docs", ROOT / "configs"
DATA = Path(os.environ.get("RESTORE_CLI_DATA", "data")).resolve()
COMMAND = str(Path(sys.executable).with_name("restore-cli"))
METHODS = [name for name in BUILT_IN if name not in SOLVERS]
PAD = 24
"""Scenes are cropped by this many pixels after blurring, so that the blur crosses their borders."""


def arguments(*parts: object) -> list[str]:
    """Build a command line. Strings are split into words, and paths are kept whole."""
    words = ([str(part)] if isinstance(part, Path) else shlex.split(str(part)) for part in parts)
    return [COMMAND, *(word for each in words for word in each)]


def run(*parts: object) -> str:
    return subprocess.run(arguments(*parts), check=True, stdout=subprocess.PIPE, text=True).stdout


def time_command(*parts: object) -> float:
    started = time.perf_counter()
    run(*parts)
    return time.perf_counter() - started


def degrade(source: object, *flags: object, output: str = "blurred") -> None:
    run("degrade", source, "-q --overwrite -o", output, *flags)


def restore(*flags: object, source: object = "blurred", output: object = "out") -> list[dict]:
    """Run `restore`, and return its records sorted by the input's name."""
    lines = run("restore", source, "-q --overwrite --json -o", output, *flags).splitlines()
    return sorted(map(json.loads, lines), key=lambda record: record["input"])


def scores(metric: str, *flags: object, of: object = "out", truth: object = "truth") -> Array:
    """Return one value of the metric for each image, sorted by name."""
    document = json.loads(run("evaluate", of, "--reference", truth, "--json", *flags))
    return np.array([image[metric] for image in document["images"]])


def gains() -> Array:
    return scores("isnr", "--degraded blurred")


def history(path: str) -> dict[str, Array]:
    with Path(path).open() as stream:
        rows = list(csv.DictReader(stream))
    return {key: np.array([float(row[key]) for row in rows]) for key in rows[0] if key != "input"}


def save(folder: str, images: dict[str, Array]) -> None:
    """Replace a folder's content with these arrays."""
    Path(folder).mkdir(exist_ok=True)
    for old in [*Path(folder).iterdir(), *Path("out").glob("*")]:
        old.unlink(missing_ok=True)
    for name, image in images.items():
        np.save(Path(folder, name), image)


def classic(*names: str) -> dict[str, Array]:
    return {name: imagecodecs.imread(DATA / "classic" / f"{name}.png") for name in names}


def colour_photos() -> dict[str, Array]:
    from skimage import data

    return {name: getattr(data, name)() for name in ("astronaut", "chelsea", "coffee", "rocket")}


def grey_photos() -> dict[str, Array]:
    """Return the central 304×304 pixels of eight grey images."""
    from skimage import data

    images = {
        name: np.asarray(Image.fromarray(x).convert("L")) for name, x in colour_photos().items()
    }
    images |= {"camera": data.camera(), "coins": data.coins()} | classic("jetplane", "lena")
    return {name: central_crop(image, 256 + 2 * PAD) for name, image in images.items()}


def central_crop(image: Array, side: int) -> Array:
    top, left = (max(0, n - side) // 2 for n in image.shape[:2])
    return image[top : top + side, left : left + side]


def write_blurred_crops(scenes: dict[str, Array], *flags: object, output: str = "blurred") -> None:
    """Fill `truth` and `output` with 8-bit crops, which are cut out after blurring."""
    save("scenes", scenes)
    degrade("scenes", "--dtype uint8 --data-range 255", *flags, output="whole")
    inner = (slice(PAD, -PAD),) * 2
    save("truth", {name: np.uint8(np.rint(x.clip(0, 255)))[inner] for name, x in scenes.items()})
    save(output, {name: np.load(f"whole/{name}.npy")[inner] for name in scenes})


def star_field(seed: int, count: int, width: float = 0, side: int = 304) -> tuple[Array, Array]:
    """Return points, or Gaussian spots of σ = `width`, on black, with their rows and columns."""
    from scipy import ndimage

    rng, scene = np.random.default_rng(seed), np.zeros((side, side), np.float32)
    places = rng.integers(16, side - 16, (2, count))
    np.add.at(scene, tuple(places), 10 ** rng.uniform(2.7, 4.7, count))
    return ndimage.gaussian_filter(scene, width), places


def kernel(spec: str) -> Array:
    return sources.parse(spec).render()


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """Format a Markdown table, with floats to two decimal places."""
    header = list(header)
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    texts = ([f"{c:.2f}" if isinstance(c, float) else str(c) for c in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in texts)
