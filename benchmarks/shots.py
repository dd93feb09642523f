"""`--psf auto` on simulated shots of real scenes, for which the truth is known."""

from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.camera import Camera
from benchmarks.common import DATA, central_crop, kernel, restore, scores, table
from restore_cli.imaging import Array
from restore_cli.imaging.model import Field
from restore_cli.imaging.operators.varying import apply_blur
from restore_cli.psf import shapes

SCENES = DATA / "photos" / "soft" / "sharp"
SIDE, CELLS = 720, 5
POSITIONS = (np.arange(CELLS) + 0.5) / CELLS - 0.5
"""The cells' centres, as offsets from the frame's centre in units of its side."""
HEADER = ["PSNR", "Input", "`--psf auto`", "Lowest gain", "Tone curve", "Varying PSF"]


def scene(name: str, zoom: float) -> Array:
    with Image.open(SCENES / f"{name}.jpg") as image:
        size = round(image.width * zoom), round(image.height * zoom)
        return np.asarray(image.resize(size, Image.Resampling.LANCZOS))


def shake_with_roll(degrees: float) -> Field:
    """Return a curved shake of 15 px, during which the camera rotates about its optical axis."""
    time = np.linspace(-0.5, 0.5, 200)
    path, turn = 15 * (time + 1j * (time**2 - 1 / 12)), 1j * np.radians(degrees) * time
    paths = [[path + turn * SIDE * (x + 1j * y) for x in POSITIONS] for y in POSITIONS]
    kernels = np.float32(
        [[shapes.rasterise_path(p.imag, p.real, 33) for p in row] for row in paths]
    )
    return Field(kernels / kernels.sum(axis=(2, 3), keepdims=True))


def soft_corners() -> Field:
    """Return Gaussians whose σ grows from 1 at the centre to 3.5 in the frame's corners."""
    sigmas = 1 + 5 * np.add.outer(POSITIONS**2, POSITIONS**2)
    return Field(np.float32([[shapes.Gaussian(s, 23).render() for s in row] for row in sigmas]))


def _row(
    label: str, shots: dict[str, tuple[Array, bytes]], reach: int = 12, *, png: bool = False
) -> list:
    for folder in ("truth", "blurred"):
        Path(label, folder).mkdir(parents=True)
    for name, (truth, jpeg) in shots.items():
        imagecodecs.imwrite(Path(label, "truth", f"{name}.png"), truth)
        if png:
            imagecodecs.imwrite(
                Path(label, "blurred", f"{name}.png"), imagecodecs.jpeg8_decode(jpeg)
            )
        else:
            Path(label, "blurred", f"{name}.jpg").write_bytes(jpeg)
    source, out = Path(label, "blurred"), Path(label, "out")
    found = [
        r["psf_estimate"] for r in restore("--psf auto --format png", source=source, output=out)
    ]
    flags = f"--crop {2 * reach} --align {reach}"
    before, after = (scores("psnr", flags, of=f, truth=Path(label, "truth")) for f in (source, out))
    tones = ", ".join(sorted({each["tones"] or "no PSF" for each in found}))
    fields = f"{sum('field' in each['summary'] for each in found)} of {len(found)}"
    return [label, before.mean(), after.mean(), (after - before).min(), tones, fields]


def _uniform(spec: str) -> Field:
    return Field.uniform(kernel(spec))


def camera() -> str:
    rng, rows = np.random.default_rng(0), []
    scenes = {name: central_crop(scene(name, 0.53), SIDE) for name in ("building", "mural")}
    shake = _uniform("shake:size=27,seed=2")
    for label, blur, model in (
        ("Shake", shake, Camera()),
        ("Shake, with highlights", shake, Camera(photons=1000)),
        ("Shake, in a PNG with no tone curve", shake, Camera(quality=100, curve=False)),
        ("Shake and a roll of 1°", shake_with_roll(1), Camera()),
        ("Soft corners", soft_corners(), Camera()),
        ("Defocus of radius 12", _uniform("disk:radius=12"), Camera()),
        ("Softness of σ = 1.3", _uniform("gaussian:sigma=1.3"), Camera()),
    ):
        lights = {
            name: model.light(x, rng, night="highlights" in label) for name, x in scenes.items()
        }
        shots = {name: (model.develop(x), model.shot(x, blur, rng)) for name, x in lights.items()}
        rows.append(_row(label, shots, png=not model.curve))
    model, subject = Camera(), np.hypot(*np.indices((SIDE, SIDE)) - SIDE * 0.6) < SIDE / 6
    subject = ndimage.gaussian_filter(np.float32(subject), 1)
    for label, radius, intended in (
        ("A sharp subject, and missed focus of radius 7 behind it", 7, False),
        ("A sharp subject, and a background blurred by radius 18", 18, True),
    ):
        shots, blur = {}, _uniform(f"disk:radius={radius}")
        for name, picture in scenes.items():
            sharp = model.light(picture, rng)
            light = sharp + (1 - subject) * (apply_blur(sharp, blur, "reflect") - sharp)
            truth = model.develop(light if intended else sharp)
            shots[name] = truth, model.shot(light, _uniform("none"), rng)
        rows.append(_row(label, shots))
    return table(HEADER, rows)


def large() -> str:
    rng, model = np.random.default_rng(0), Camera()
    light = model.light(scene("building", 2.1), rng)
    shot = model.develop(light), model.shot(light, _uniform("shake:size=181,seed=2"), rng)
    return table(HEADER, [_row("12 megapixels, shaken by 181 px", {"building": shot}, 40)])
