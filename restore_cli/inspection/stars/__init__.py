"""Analyse star fields: their background, sources, saturated stars and cosmic rays.

A width is a full width at half maximum (FWHM) in pixels, and σ is the standard deviation of the
noise. A constant that names no source is empirical: it was chosen on simulated fields and on the
real frames of docs/astronomy.md.
"""
