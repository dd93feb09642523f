"""Planets and the Moon: the PSF from the limb, and the alignment of colours."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from restore_cli.imaging.frame import Frame
from restore_cli.psf import sources
from restore_cli.psf.estimate import planets
from restore_cli.psf.shapes import Moffat

SEEING = Moffat(4.5, 3)


def globe(radius, darkening=0.0, side=160, centre=(0, 0), crescent=False):
    """A banded disc of brightness near 1, averaged over each pixel."""
    offsets = (np.indices((3 * side,) * 2) - 1) / 3 - side / 2 - np.reshape(centre, (2, 1, 1))
    y, x = offsets / radius
    depth = (1 - y**2 - x**2).clip(0)
    light = (depth > 0) * depth**darkening * (1 + 0.1 * np.sin(offsets[0] / 2.5))
    if crescent:
        light *= (4 * (x - 0.3 * np.sqrt((1 - y**2).clip(0)))).clip(0, 1)
    return light.reshape(side, 3, side, 3).mean(axis=(1, 3))


def observed(scene, seed=0):
    kernel = SEEING.render()
    light = signal.fftconvolve(np.pad(scene, len(kernel) // 2, "edge"), kernel, "valid")
    return np.uint16(np.random.default_rng(seed).poisson(1e4 * light.clip(0) + 100))


@pytest.mark.parametrize(
    "scene",
    [
        {"radius": 22, "darkening": 0.3},
        {"radius": 50, "darkening": 0.15},
        {"radius": 60, "crescent": True},
        {"radius": 150, "centre": (20, -130)},
    ],
    ids=["small", "large", "crescent", "cut by the frame"],
)
def test_the_limb_gives_the_seeing_and_errs_narrow(scene):
    estimate = planets.estimate_if_planet(Frame(observed(globe(**scene))[None]))
    assert 0.8 * SEEING.fwhm < sources.parse(estimate.text).fwhm < 1.02 * SEEING.fwhm


def test_other_bright_things_on_black_are_no_planets(grey):
    framed = np.pad(grey / 2 + 128, 40)
    rows, columns = np.indices((128, 128)) - 64
    galaxy = 1e4 * np.exp(-np.hypot(rows, columns) / 10)
    assert all(planets.estimate_if_planet(Frame(x[None])) is None for x in (framed, galaxy))


def test_colours_are_aligned_with_no_rind_and_a_saved_config_repeats_it(run):
    scene = globe(30, 0.15, side=96)
    shifts = (-1.2, 2.0), (0, 0), (0.9, -1.5)
    colours = [observed(ndimage.shift(scene, shift), seed) for seed, shift in enumerate(shifts)]
    tifffile.imwrite("in.tif", image := np.dstack(colours))
    record = json.loads(run("restore in.tif -o out.tif --json --save-config a.yaml").stdout)
    found = [(psf.y, psf.x) for psf in map(sources.parse, sources.split(record["psf"]))]
    assert np.abs(np.subtract(found, shifts)).max() < 0.1 and not record["warnings"]
    result = tifffile.imread("out.tif")
    before, after = ((each - 100.0) / 1e4 - scene[..., None] for each in (image, result))
    assert after.std() < before.std() / 3
    limb = (scene > 0.5) & (ndimage.distance_transform_edt(scene > 0) < 5)
    assert after[limb].mean() < 0.01
    assert "warning" not in run("restore in.tif -o again.tif -c a.yaml").stderr
    assert np.abs(tifffile.imread("again.tif") - np.int32(result)).max() <= 1
