"""Analyse star fields: their background, sources, saturated stars and cosmic rays."""
