"""A point's image in a microscope, by the Debye integral. Lengths are in µm.

    h(z, r) = |∫ √cos θ · exp(ik(d·nₛ·cos θₛ − z·n·cos θ)) · J₀(k·n·r·sin θ) · sin θ dθ|²

θ runs over the whole aperture in the immersion (index n), and θₛ is the same ray's angle in the
sample (nₛ), at depth d in which the point lies (Gibson and Lanni). z grows into the sample.
"""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array

RADIAL_SAMPLES = 24
"""To each λ/NA. Linear interpolation between them is right to 0.3% of the peak."""
PIXEL_SAMPLES = 10
"""To each λ/NA, in the mean over a pixel."""


class Objective(NamedTuple):
    na: float
    immersion: float
    sample: float
    depth: float = 0.0
    vectorial: bool = False
    """With the three components of the field, for light that is not polarised."""

    @property
    def half_angle(self) -> float:
        return math.asin(self.na / self.immersion)

    def depth_of_focus(self, wavelength: float) -> float:
        """From the focus to the first dark point on the axis."""
        return wavelength / (self.immersion * (1 - math.cos(self.half_angle)))

    def intensity(self, wavelength: float, z: Array, radii: Array) -> Array:
        """(z, radii), with z from where the point would be in focus if its depth were 0."""
        from scipy.special import j0, j1, jv, roots_legendre

        k, n = 2 * math.pi / wavelength, self.immersion
        defocus = np.abs(z).max() / self.depth_of_focus(wavelength)
        phase = k * self.na * (radii.max() + self.depth) + 2 * math.pi * defocus
        nodes, weights = roots_legendre(32 + int(phase / 2))
        angle = (nodes + 1) * self.half_angle / 2
        sin, cos = np.sin(angle), np.cos(angle)
        # Beyond the critical angle this is imaginary, and the ray dies away with depth.
        in_sample = np.sqrt((self.sample**2 - (n * sin) ** 2).astype(complex))
        path = self.depth * in_sample - np.outer(z, n * cos)
        pupil = weights * np.sqrt(cos) * sin * np.exp(1j * k * path)
        lateral = np.outer(k * n * sin, radii)
        terms = [(pupil, j0(lateral))]
        if self.vectorial:
            terms = [
                (pupil * (1 + cos), terms[0][1]),
                (pupil * sin * math.sqrt(2), j1(lateral)),
                (pupil * (1 - cos), jv(2, lateral)),
            ]
        return np.asarray(sum((p.real @ j) ** 2 + (p.imag @ j) ** 2 for p, j in terms))

    def focus(self, wavelength: float) -> float:
        """Where the point is brightest."""
        if not self.depth:
            return 0.0
        paraxial = self.depth * self.immersion / self.sample
        reach = self.depth_of_focus(wavelength) + 3 * abs(paraxial - self.depth)
        z = paraxial + np.linspace(-reach, reach, 801)
        return float(z[self.intensity(wavelength, z, np.zeros(1))[:, 0].argmax()])


def through_pinhole(radii: Array, pinhole: float) -> Array:
    """(rings, places): the area of each ring that a pinhole of this radius covers, at each place.

    `radii` are even steps from 0. The rings' areas are differences between those of lenses.
    """
    edges, apart = (radii + radii[1] / 2)[:, None], np.maximum(radii, 1e-9 * radii[1])

    def segment(own: Array | float, other: Array | float) -> Array:
        angle = np.arccos(np.clip((apart**2 + own**2 - other**2) / (2 * apart * own), -1, 1))
        return np.asarray(own**2 * (angle - np.sin(2 * angle) / 2))

    return np.diff(segment(edges, pinhole) + segment(pinhole, edges), axis=0, prepend=0)


def on_pixels(
    profiles: Array, step: float, pixel: tuple[float, float], reach: tuple[int, int]
) -> Array:
    """Radial profiles, sampled every `step`, as their means over pixels up to `reach` away."""
    from scipy import sparse

    counts = [max(3, math.ceil(side / step * PIXEL_SAMPLES / RADIAL_SAMPLES)) for side in pixel]
    down, across = (
        side * (np.arange(half + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5) / step
        for side, half, count in zip(pixel, reach, counts, strict=True)
    )
    places = np.hypot(down[:, None, :, None], across[None, :, None, :]).ravel()
    pixels = np.arange(len(down) * len(across)).repeat(counts[0] * counts[1])
    within = places < profiles.shape[1] - 1
    places, pixels = places[within], pixels[within]
    below, shape = places.astype(int), (len(down) * len(across), profiles.shape[1])
    means = sparse.csr_array((below + 1 - places, (pixels, below)), shape)
    means += sparse.csr_array((places - below, (pixels, below + 1)), shape)
    quadrant = (means @ profiles.T).T.reshape(-1, len(down), len(across)).astype(np.float32)
    return np.pad(quadrant, [(0, 0), (reach[0], 0), (reach[1], 0)], mode="reflect")
