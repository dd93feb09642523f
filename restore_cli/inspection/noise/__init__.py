"""Noise estimators. Each uses different evidence, and suits a different kind of image."""
