"""Inspect a z-stack that need not fit in memory."""
