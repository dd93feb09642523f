"""Estimate the PSF from the image or its metadata. The entry point is `auto.estimate_psf`."""
