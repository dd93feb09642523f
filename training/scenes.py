"""Sharp training crops: photographs, micrographs, and synthetic stars, shapes and text."""

import string
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

from restore_cli.imaging import Array
from restore_cli.psf.shapes import rasterise_path

HELD_OUT = 10
"""Every tenth photograph is for validation only."""
MIN_MICROGRAPH_SIDE = 200
"""The smallest side of a micrograph, in pixels, for which a crop fits after halving."""


def photo_paths(data: Path, *, validation: bool) -> list[Path]:
    paths = sorted((data / "training").glob("*/*.png"))
    if not paths:
        raise SystemExit(f"no images under {data / 'training'}")
    return [path for i, path in enumerate(paths) if (i % HELD_OUT == 3) == validation]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def stars(rng: np.random.Generator, size: int) -> Array:
    """Draw points or small spots of very unequal brightness, on a dark and sometimes cloudy sky."""
    count = int(log_uniform(rng, 1, 120))
    rows, columns = rng.uniform(-size / 2, size / 2, (2, count))
    field = rasterise_path(rows, columns, size, rng.pareto(rng.uniform(0.8, 3), count) + 0.2)
    field = gaussian_filter(field, rng.choice([0, 0.5, rng.uniform(0.5, 3)]), mode="wrap")
    field *= log_uniform(rng, 100, 3000) / field.max()
    cloud = gaussian_filter(rng.normal(size=(size, size)), rng.uniform(3, 12), mode="wrap")
    return field + np.maximum(cloud, 0) / cloud.std() * rng.choice([0, rng.uniform(0, 20)])


def filaments(rng: np.random.Generator, size: int) -> Array:
    """Draw thin bright curves, as in a stained cytoskeleton."""
    field = np.zeros((size, size))
    for _ in range(rng.integers(1, 10)):
        heading = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.04, 2 * size))
        path = np.cumsum([np.sin(heading), np.cos(heading)], axis=1) / 2
        path += rng.uniform(-size / 2, size / 2, (2, 1)) - path.mean(axis=1, keepdims=True)
        field += rasterise_path(path[0], path[1], size, rng.uniform(0.2, 1))
    field = gaussian_filter(field, rng.uniform(0.3, 1.5))
    return field * rng.uniform(80, 400) / max(field.max(), 1e-6)


def dead_leaves(rng: np.random.Generator, size: int) -> Array:
    """Draw a dead-leaves image: overlapping disks, polygons and bars of all sizes and contrasts."""
    side = 3 * size
    canvas = Image.new("RGB", (side, side), tuple(rng.integers(0, 256, 3)))
    draw = ImageDraw.Draw(canvas)
    for radius in sorted((log_uniform(rng, 4, side / 2) for _ in range(30)), reverse=True):
        centre = rng.uniform(0, side, 2)
        colour = tuple(np.clip(rng.uniform(0, 255) + rng.normal(0, 25, 3), 0, 255).astype(int))
        corners = [tuple(centre + rng.normal(0, radius, 2)) for _ in range(3)]
        match rng.integers(3):
            case 0:
                draw.circle(tuple(centre), radius, colour)
            case 1:
                draw.polygon(corners, colour)
            case _:
                draw.line(corners[:2], colour, int(rng.integers(2, 12)))
    return np.asarray(canvas.reduce(3), float).transpose(2, 0, 1)


def text(rng: np.random.Generator, size: int) -> Array:
    """Draw slightly tilted lines of text."""
    height = int(rng.integers(9, 40))
    paper, ink = rng.permutation([int(rng.integers(150, 256)), int(rng.integers(0, 90))])
    canvas = Image.new("L", (size + 16, size + 16), int(paper))
    letters = list(string.ascii_letters + string.digits + " " * 10)
    lines = [
        "".join(rng.choice(letters, 2 * size // height + 2)) for _ in range(size // height + 1)
    ]
    ImageDraw.Draw(canvas).text((0, 0), "\n".join(lines), int(ink), ImageFont.load_default(height))
    tilted = canvas.rotate(rng.normal(0, 4), Image.Resampling.BICUBIC)
    return np.asarray(tilted, float)[8:-8, 8:-8]


def _random_field(rng: np.random.Generator, size: int, width: float) -> Array:
    """Return a random field with unit variance and a correlation length of about `width` pixels."""
    field = gaussian_filter(rng.normal(size=(size, size)), width)
    return (field - field.mean()) / field.std()


def stripes(rng: np.random.Generator, size: int) -> Array:
    """Draw one or two warped gratings between -1 and 1, like cloth, fences or a crystal lattice."""
    rows, columns = np.mgrid[:size, :size]
    period, angle, waves = log_uniform(rng, 2.6, 12), rng.uniform(0, np.pi), []
    for turn in (0, rng.normal(np.pi / 2, 0.3))[: 1 + (rng.random() < 0.3)]:
        along = rows * np.sin(angle + turn) + columns * np.cos(angle + turn)
        along += _random_field(rng, size, size / 4) * rng.uniform(0, size / 16)
        hardness = rng.uniform(0.2, period / 4)
        waves.append(np.tanh(hardness * np.sin(2 * np.pi * along / period)) / np.tanh(hardness))
    return np.mean(waves, axis=0)


class Scenes:
    """Draws (channels, size, size) crops on the 0..255 scale."""

    def __init__(self, paths: list[Path], channels: int, *, crisp: bool = False) -> None:
        """With `crisp`, add copies that are downsampled by block averaging, which are sharper."""
        self.channels = channels
        self.photos: list[Array] = []
        self.micrographs: list[Array] = []
        for path in paths:
            photo = Image.open(path).convert("RGB" if channels == 3 else "L")
            for scale in (1, 0.7, 0.5) if "-sc" not in path.parent.name else (0.7,):
                shape = (round(photo.width * scale), round(photo.height * scale))
                resized = np.asarray(photo.resize(shape, Image.Resampling.LANCZOS))
                self.photos.append(np.atleast_3d(resized).transpose(2, 0, 1))
            for factor in (2, 3) if crisp and "-sc" not in path.parent.name else ():
                self.photos.append(np.atleast_3d(photo.reduce(factor)).transpose(2, 0, 1))

    def add_micrographs(self, folder: Path) -> None:
        """Add each plane as an image, halved in size to remove most of its own noise and blur."""
        for path in sorted(folder.glob("*.tif")):
            image = tifffile.imread(path).astype(np.float32)
            for plane in image.reshape(-1, *image.shape[-2:]):
                if min(plane.shape) >= MIN_MICROGRAPH_SIDE:
                    halved = np.asarray(Image.fromarray(plane - plane.min()).reduce(2))
                    self.micrographs.append(halved[None] * 255 / np.percentile(halved, 99.8))

    def micrograph(self, rng: np.random.Generator, size: int) -> Array:
        crops = [self._crop(rng, size, self.micrographs)[0] for _ in range(3)]
        return max(crops, key=np.std)

    def night(self, rng: np.random.Generator, size: int) -> Array:
        """Draw a dim photograph with lights that are many times brighter than white."""
        rows, columns = np.mgrid[:size, :size]
        scene = self.photo(rng, size) * rng.uniform(0.2, 0.8)
        for row, column in rng.uniform(0, size, (rng.integers(1, 4), 2)):
            disk = np.clip(log_uniform(rng, 1, 6) - np.hypot(rows - row, columns - column), 0, 1)
            colour = rng.uniform(0.4, 1, (self.channels, 1, 1))
            scene = scene + disk * colour * log_uniform(rng, 200, 2000)
        return scene

    def striped(self, rng: np.random.Generator, size: int) -> Array:
        """Draw a photograph with a fine pattern over a part of it."""
        part = np.clip(4 * (_random_field(rng, size, size / 6) + rng.uniform(0, 2)), 0, 1)
        depth = log_uniform(rng, 0.08, 0.6)
        return self._crop(rng, size, self.photos) * (1 + depth * part * (stripes(rng, size) - 0.5))

    @staticmethod
    def _crop(rng: np.random.Generator, size: int, images: list[Array]) -> Array:
        photo = images[rng.integers(len(images))]
        top, left = (rng.integers(side - size + 1) for side in photo.shape[1:])
        return photo[:, top : top + size, left : left + size].astype(np.float32)

    def photo(self, rng: np.random.Generator, size: int) -> Array:
        """Return the higher-contrast one of two random crops, because flat crops teach little."""
        return max((self._crop(rng, size, self.photos) for _ in range(2)), key=lambda c: c[0].std())

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        makers = {self.photo: 79, self.striped: 3, self.night: 2, dead_leaves: 5, text: 2}
        makers |= {stars: 4, filaments: 1, self.micrograph: 4 * bool(self.micrographs)}
        shares = np.array([*makers.values()]) / sum(makers.values())
        scene = [*makers][rng.choice(len(makers), p=shares)](rng, size)
        if scene.ndim == 2:
            scene = scene * rng.uniform(1 - 0.2 * (self.channels - 1), 1, (self.channels, 1, 1))
        scene = np.rot90(scene[: self.channels], rng.integers(4), (1, 2))
        scene = scene[:, :: rng.choice([1, -1])] * rng.uniform(0.8, 1.25)
        return np.ascontiguousarray(scene, np.float32)
