"""One array through one method: range, channels, unobserved pixels, tiles."""
