"""Fit a microscope's PSF to a micrograph whose optics are not known, or not all known."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from msgspec import structs
from scipy import ndimage

from restore_cli.files.frames import Foreign, Place, frames_at, places_in
from restore_cli.files.picture import Picture
from restore_cli.imaging import Array
from restore_cli.imaging.frame import Frame
from restore_cli.imaging.model import Field
from restore_cli.imaging.units import sample_patches
from restore_cli.inspection import Assumptions
from restore_cli.inspection.noise import spectral as noise
from restore_cli.psf import shapes
from restore_cli.psf.estimate import passband, spectral
from restore_cli.psf.estimate.options import Auto
from restore_cli.psf.estimate.region import busiest_region
from restore_cli.psf.estimate.result import Estimate
from restore_cli.psf.optics import Sted
from restore_cli.specs import format_kind

REGION_SIDE, MIN_SIDE = 768, 48
"""The side of the part that is studied, and the least that has a usable spectrum, in pixels."""
SAMPLED_PLANES = 9
"""The number of a stack's planes among which the one in best focus is sought."""
AIRY_RADII = np.geomspace(1.3, 16, 100)
"""The candidates for the first dark ring, in pixels. Nyquist sampling puts it at 2.44."""
WING_REACH = 12
"""The kernel's radius, in first dark rings. Beyond it lies 1.4% of an Airy pattern's light."""
NARROWINGS = np.geomspace(1, 10, 25)
"""The candidates for √(1 + saturation), by which STED narrows a confocal PSF."""
DETAIL_WINDOW = 31
"""Detail is measured against the mean of a square with this side, in pixels."""
MIN_SKEWNESS = {False: 0.7, True: 1.3}
"""The skewness of detail that suggests fluorescence, by whether the pixel type is a photograph's.
Among the training photographs, a tenth exceed 0.8, and the largest is 1.2."""
DECISIVE, VISIBLE_BLUR = 8.0, 4.0
"""The lead in nats at which one kind of blur rules out another, and rules out no blur."""
RIVALS: dict[str, Callable[[spectral.Spectrum, int], tuple[float, shapes.Shape]]] = {
    "gaussian": spectral.fit_gaussian,
    "disk": spectral.fit_disk,
    "motion": spectral.fit_motion,
}
RIVAL_SIDE = 25
"""The largest defocus or motion blur that is tried as a rival, in pixels."""
ADVICE = (
    "the PSF is a diffraction pattern, fitted to the cut-off of the image's spectrum; if the "
    "optics are known, --psf widefield:na=...,wavelength=...,immersion=... (or confocal:...) with "
    "--voxel-size is more accurate, and restores a z-stack in three dimensions"
)


def _focus_measure(plane: Frame) -> float:
    """Return the power of the detail just above the scale of the noise."""
    patches = np.nan_to_num(sample_patches(plane.pixels).astype(float), posinf=0, neginf=0)
    return float(ndimage.gaussian_laplace(patches.reshape(-1, patches.shape[-1]), 2).var())


def sharpest_planes(picture: Picture, foreign: Foreign) -> Iterator[Frame]:
    """Yield the plane in best focus for each channel. The colours of RGB share one plane."""
    by_channel, whole = defaultdict[int, list[Place]](list), slice(None)
    for place in places_in(picture, volumetric=False):
        by_channel[place.channel].append(place)
    for places in by_channel.values():
        sample = places[:: math.ceil(len(places) / SAMPLED_PLANES)]
        planes = (frames_at(picture, [place], foreign, transparent=True)[0] for place in sample)
        best = max(planes, key=_focus_measure)
        layers = [whole] if best.rgb else [slice(n, n + 1) for n in range(best.shape[0])]
        yield from (best.part(layer, whole, whole) for layer in layers)


def _measure(plane: Frame, assumptions: Assumptions) -> tuple[Array, passband.RingSpectrum | None]:
    image = busiest_region(plane, REGION_SIDE, assumptions).image
    return image, passband.ring_spectrum(image) if min(image.shape) >= MIN_SIDE else None


def fit_saturation(lens: Sted, plane: Frame, assumptions: Assumptions) -> float:
    """Fit the saturation factor of a STED microscope whose other parameters are known.

    An image without measurable detail gets the highest one, which changes it least.
    """
    if not (spectrum := _measure(plane, assumptions)[1]):
        return float(NARROWINGS[-1] ** 2 - 1)
    candidates = (structs.replace(lens, saturation=float(n**2 - 1)) for n in NARROWINGS)
    shape = 1, passband.SEGMENT, passband.SEGMENT
    kernels = (each.render(plane.acquisition.spacing, shape) for each in candidates)
    transfers = np.array([passband.radial_transfer(each, spectrum.frequencies) for each in kernels])
    narrowing = np.exp(passband.posterior(spectrum, transfers) @ np.log(NARROWINGS))
    return round(float(narrowing**2 - 1), 1)


def _fit_airy(spectrum: passband.RingSpectrum, max_side: int) -> shapes.Airy:
    transfers = passband.airy_transfer(AIRY_RADII, spectrum.frequencies)
    radius = float(np.exp(passband.posterior(spectrum, transfers) @ np.log(AIRY_RADII)))
    side = min(round(2 * WING_REACH * radius), max_side)
    return shapes.Airy(round(radius, 2), (side - 1) | 1)


def _looks_fluorescent(plane: Frame, image: Array, kernel: Array) -> bool:
    """Tell whether the detail is brighter than its surroundings, and the noise is photon noise."""
    detail = ndimage.gaussian_filter(image, 1) - ndimage.uniform_filter(image, DETAIL_WINDOW)
    if np.mean(detail**3) <= MIN_SKEWNESS[plane.photographic] * np.mean(detail**2) ** 1.5:
        return False
    return noise.measure(image[None], kernel)[0].gain > 0


def _evidence(plane: Frame, image: Array, airy: shapes.Airy) -> dict[str, float] | None:
    """Return each kind's negative log-likelihood, if diffraction is the explanation to accept.

    In a micrograph it is, unless a camera's blur fits decisively better. In any other image it must
    itself fit decisively better, and a photograph is not tested at all.
    """
    expected = plane.microscopic or _looks_fluorescent(plane, image, airy.render())
    if not expected and plane.photographic:
        return None
    spectrum, lead = spectral.Spectrum(image, passband.SEGMENT), -DECISIVE if expected else DECISIVE
    own = spectral.fit_airy(spectrum, airy.radius)[0]
    evidence = {"airy": own, "none": spectrum.nll(np.ones((1, 1)))}
    if evidence["none"] < own + VISIBLE_BLUR:
        return None
    for kind, fit in RIVALS.items():
        evidence[kind] = fit(spectrum, RIVAL_SIDE)[0]
        if evidence[kind] < own + lead:
            return None
    return {kind: round(nll, 2) for kind, nll in evidence.items()}


def applies(plane: Frame, search: Auto) -> bool:
    """Tell whether to test for a micrograph. Colour and lossy files must name a microscope."""
    if search.kind != "any" or search.field:
        return False
    return plane.microscopic or not (plane.astronomical or plane.rgb or plane.lossy)


def estimate_if_micrograph(
    channels: Iterable[Frame], search: Auto, assumptions: Assumptions
) -> Estimate | None:
    """Fit an Airy pattern to each channel of a micrograph. Return None for any other image."""
    found, evidence = list[shapes.Airy | None](), None
    for plane in channels:
        image, spectrum = _measure(plane, assumptions)
        airy = _fit_airy(spectrum, search.size or min(image.shape)) if spectrum else None
        found += [airy] * len(plane.channels)
        evidence = evidence or (_evidence(plane, image, airy) if airy else None)
    if not evidence:
        return None
    narrowest = min(filter(None, found), key=lambda airy: airy.radius)
    fitted = [airy or narrowest for airy in found] if len(set(found)) > 1 else [narrowest]
    text = " | ".join(format_kind(airy, shapes.KINDS) for airy in fitted)
    fields = tuple(Field.uniform(airy.render()) for airy in fitted)
    return Estimate(fields, "airy", text, evidence=evidence, notes=(ADVICE,))
