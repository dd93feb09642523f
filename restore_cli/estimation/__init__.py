"""The PSF, from the image itself. `auto.estimate_psf` is the way in."""
