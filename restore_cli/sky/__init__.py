"""Images of the night sky: their noise, background, blemishes and stars."""
