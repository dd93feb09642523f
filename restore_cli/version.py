"""The version, which provenance records and on which resuming depends."""

__version__ = "0.2.0"
