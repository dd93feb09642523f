"""The image of a point source in a microscope, by the Debye integral. Lengths are in µm.

    h(z, r) = |∫ √cos θ · exp(ik(d·nₛ·cos θₛ − z·n·cos θ)) · J₀(k·n·r·sin θ) · sin θ dθ|²

θ runs over the aperture in the immersion medium, whose refractive index is n. θₛ is the same ray's
angle in the sample, whose index is nₛ. The source lies at depth d, and z increases into the sample.

The aberration from the index mismatch follows Gibson and Lanni, J. Opt. Soc. Am. A 9, 154 (1992).
The vectorial field follows Richards and Wolf, Proc. R. Soc. Lond. A 253, 358 (1959).
"""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.imaging import Array

RADIAL_SAMPLES = 24
"""Samples of a radial profile per λ/NA. Linear interpolation is then within 0.3% of the peak."""
PIXEL_SAMPLES = 10
"""Samples per λ/NA for the integral over a pixel."""


class Objective(NamedTuple):
    """An objective's NA, the refractive indices of immersion and sample, and the source's depth."""

    na: float
    immersion: float
    sample: float
    depth: float = 0.0
    vectorial: bool = False
    """Whether to sum the three components of the electric field, for unpolarised light."""

    @property
    def half_angle(self) -> float:
        """The half-angle of the aperture in the immersion medium, in radians."""
        return math.asin(self.na / self.immersion)

    def depth_of_focus(self, wavelength: float) -> float:
        """Return the distance from the focus to the first zero on the optical axis."""
        return wavelength / (self.immersion * (1 - math.cos(self.half_angle)))

    def intensity(self, wavelength: float, z: Array, radii: Array) -> Array:
        """Return the intensity at each (z, radius). z = 0 is the focus of a source at depth 0."""
        from scipy.special import j0, j1, jv, roots_legendre

        k, n = 2 * math.pi / wavelength, self.immersion
        defocus = np.abs(z).max() / self.depth_of_focus(wavelength)
        phase = k * self.na * (radii.max() + self.depth) + 2 * math.pi * defocus
        nodes, weights = roots_legendre(32 + int(phase / 2))
        angle = (nodes + 1) * self.half_angle / 2
        sin, cos = np.sin(angle), np.cos(angle)
        # Beyond the critical angle this is imaginary, and the wave is evanescent.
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
        """Return the z at which the intensity on the axis is greatest."""
        if not self.depth:
            return 0.0
        paraxial = self.depth * self.immersion / self.sample
        span = self.depth_of_focus(wavelength) + 3 * abs(paraxial - self.depth)
        z = paraxial + np.linspace(-span, span, 801)
        return float(z[self.intensity(wavelength, z, np.zeros(1))[:, 0].argmax()])


def pinhole_overlap(radii: Array, pinhole: float) -> Array:
    """Return the matrix that convolves a radial profile with a disk of radius `pinhole`.

    `radii` are equally spaced from 0. Element (i, j) is the area of annulus i that the disk covers
    when it is centred at radius j. That is a difference between two intersections of circles.
    """
    edges, distance = (radii + radii[1] / 2)[:, None], np.maximum(radii, 1e-9 * radii[1])

    def segment(own: Array | float, other: Array | float) -> Array:
        angle = np.arccos(np.clip((distance**2 + own**2 - other**2) / (2 * distance * own), -1, 1))
        return np.asarray(own**2 * (angle - np.sin(2 * angle) / 2))

    return np.diff(segment(edges, pinhole) + segment(pinhole, edges), axis=0, prepend=0)


def integrate_over_pixels(
    profiles: Array, step: float, pixel: tuple[float, float], half_size: tuple[int, int]
) -> Array:
    """Integrate radial profiles, sampled every `step`, over a grid of pixels.

    The grid extends `half_size` pixels to each side of the centre. The result is not normalised.
    """
    from scipy import sparse

    counts = [max(3, math.ceil(side / step * PIXEL_SAMPLES / RADIAL_SAMPLES)) for side in pixel]
    down, across = (
        side * (np.arange(half + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5) / step
        for side, half, count in zip(pixel, half_size, counts, strict=True)
    )
    samples = np.hypot(down[:, None, :, None], across[None, :, None, :]).ravel()
    pixels = np.arange(len(down) * len(across)).repeat(counts[0] * counts[1])
    within = samples < profiles.shape[1] - 1
    samples, pixels = samples[within], pixels[within]
    below, shape = samples.astype(int), (len(down) * len(across), profiles.shape[1])
    means = sparse.csr_array((below + 1 - samples, (pixels, below)), shape)
    means += sparse.csr_array((samples - below, (pixels, below + 1)), shape)
    quadrant = (means @ profiles.T).T.reshape(-1, len(down), len(across)).astype(np.float32)
    return np.pad(quadrant, [(0, 0), (half_size[0], 0), (half_size[1], 0)], mode="reflect")
