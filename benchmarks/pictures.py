"""Draw the manual's pictures from the sample images."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import tifffile
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.camera import Camera
from benchmarks.common import DOCS, METHODS, ROOT, arguments, degrade, kernel, restore, scores
from restore_cli.imaging.model import Field

SAMPLES = ROOT / "sample_images"


def sheet(panels: dict[str, np.ndarray], across: int, name: str, inches: float) -> None:
    down = -(-len(panels) // across)
    figure = Figure((inches * across, (inches + 0.25) * down), layout="constrained")
    for index, (title, image) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(down, across, index)
        axes.imshow(image, "gray", vmin=0, vmax=255, interpolation="lanczos")
        axes.set_title(title, size=11)
        axes.axis("off")
    figure.savefig(DOCS / "images" / name, dpi=100, pil_kwargs={"quality": 90})


def before_and_after() -> None:
    source, crop = SAMPLES / "clock.png", (slice(50, 250), slice(110, 310))
    restore("--psf auto", source=source, output="auto.png")
    files = {"Taken while the camera moved": source, "Restored with --psf auto": "auto.png"}
    panels = {title: np.asarray(Image.open(path))[crop] for title, path in files.items()}
    sheet(panels, 2, "before-after.jpg", 4)


def everyday() -> None:
    """Give scikit-image's astronaut a missed focus and a camera's noise, and restore it."""
    rng, model = np.random.default_rng(0), Camera(photons=400)
    light = model.light(np.asarray(Image.open(SAMPLES / "astronaut.png")), rng)
    Path("shot.jpg").write_bytes(model.shot(light, Field.uniform(kernel("disk:radius=2.5")), rng))
    restore(source="shot.jpg", output="auto.png")
    files = {"Simulated noise and missed focus": "shot.jpg", "Restored with no options": "auto.png"}
    panels = {title: np.asarray(Image.open(path))[20:320, 90:390] for title, path in files.items()}
    sheet(panels, 2, "everyday.jpg", 4)


def methods() -> None:
    truth, crop = SAMPLES / "camera.png", (slice(70, 290), slice(140, 360))
    degrade(truth, "--noise 2 --psf disk:radius=4", output="input.png")
    panels = {}
    for name in ("input", *METHODS):
        if name != "input":
            restore("--psf disk:radius=4 --method", name, source="input.png", output=f"{name}.png")
        psnr = scores("psnr", of=f"{name}.png", truth=truth)[0]
        panels[f"{name}: {psnr:.1f} dB"] = np.asarray(Image.open(f"{name}.png"))[crop]
    sheet(panels, 5, "methods.jpg", 2.6)


def _in_colour(path: object) -> np.ndarray:
    """The sample stack's nuclei in magenta and its filaments in green, each at full contrast."""
    stack = np.moveaxis(np.float32(tifffile.imread(path)), 0, -1)
    low, high = np.quantile(stack, [0.001, 0.998], axis=(0, 1, 2))
    return np.uint8(255 * ((stack - low) / (high - low)).clip(0, 1))[..., [0, 1, 0]]


def stack() -> None:
    source, aspect = SAMPLES / "stacks" / "cells.ome.tif", 0.25 / 0.11
    restore("--psf auto --dtype float32", source=source, output="cells.ome.tif")
    stacks = {"Widefield": _in_colour(source), "Restored": _in_colour("cells.ome.tif")}
    depth, height, width, _ = stacks["Widefield"].shape
    panels = {f"{name}, XY": each[depth // 2] for name, each in stacks.items()}
    for name, each in stacks.items():
        section = Image.fromarray(each[:, height // 2]).resize((width, round(depth * aspect)))
        panels[f"{name}, XZ"] = np.asarray(section)
    sheet(panels, 4, "stack.jpg", 2.6)


def review() -> None:
    """Take a screenshot of the review page. It needs Chromium."""
    Path("photos").mkdir()
    for name, psf in (("astronaut", "shake:size=13"), ("camera", "disk:radius=4")):
        degrade(SAMPLES / f"{name}.png", "--noise 1 --psf", psf, output=f"photos/{name}.png")
    shutil.copy(SAMPLES / "clock.png", "photos")
    Path("photos/cut-short.png").write_bytes((SAMPLES / "cell.png").read_bytes()[:2000])
    subprocess.run(arguments("restore photos -o sharp -q --html review.html"), check=False)
    with Path("review.html").open("a") as page:
        page.write("<script>show(data.rows.find((row) => row.name.includes('astro')))</script>")
    flags = "--headless --disable-gpu --disable-background-networking --user-data-dir=profile"
    flags += " --window-size=1200,720 --screenshot=review.png"
    flags += " --no-sandbox" if os.geteuid() == 0 else ""
    address = Path("review.html").resolve().as_uri()
    subprocess.run(["chromium", *flags.split(), address], check=True, capture_output=True)
    Image.open("review.png").convert("RGB").save(DOCS / "images" / "review.jpg", quality=88)


TABLES = (before_and_after, everyday, methods, stack, review)
