"""Estimate the PSF from an image or its metadata. The entry point is `auto.estimate_psf`.

Costs and evidence are in nats (natural-log units of likelihood). Intensities are on a scale where
white is 255. A constant that names no source is empirical: it was chosen on simulated and real
images during development, as docs/photographs.md and docs/astronomy.md describe.
"""
