"""One plane through one method: inspect, solve in tiles, check."""
