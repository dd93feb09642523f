"""The manual's pictures, from the sample images."""

import numpy as np
import tifffile
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.common import DOCS, METHODS, ROOT, degrade, restore, scores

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
    shake = "shake:size=21,seed=3"
    degrade(SAMPLES / "astronaut.png", "--noise 2 --psf", shake, output="in.png")
    restore("--psf", shake, source="in.png", output="known.png")
    restore("--psf auto", source="in.png", output="auto.png")
    files = {
        "Shaken and noisy": "in",
        "Restored with its PSF": "known",
        "Restored with --psf auto": "auto",
    }
    panels = {
        title: np.asarray(Image.open(f"{f}.png"))[10:350, 70:410] for title, f in files.items()
    }
    sheet(panels, 3, "before-after.jpg", 3.5)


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


def _sections(volume: np.ndarray, aspect: float = 0.25 / 0.11) -> np.ndarray:
    """The middle plane over the middle XZ section, in 8 bits. `aspect` is the voxels'."""
    low, high = np.quantile(volume, [0.001, 0.998])
    volume = np.uint8(255 * ((volume - low) / (high - low)).clip(0, 1))
    depth, height, width = volume.shape
    side = Image.fromarray(volume[:, height // 2]).resize((width, round(depth * aspect)))
    return np.vstack([volume[depth // 2], np.full((1, width), 255, np.uint8), side])


def stack() -> None:
    source, panels = SAMPLES / "stacks" / "cells.ome.tif", {}
    restore("--psf auto --dtype float32", source=source, output="cells.ome.tif")
    for title, path in {"Widefield": source, "Restored with --psf auto": "cells.ome.tif"}.items():
        nuclei, filaments = map(_sections, np.float32(tifffile.imread(path)).swapaxes(0, 1))
        panels[f"{title}: XY, and XZ below"] = np.stack([nuclei, filaments, nuclei], axis=-1)
    sheet(panels, 2, "stack.jpg", 3.5)


TABLES = (before_and_after, methods, stack)
