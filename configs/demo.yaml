# A 21-pixel camera shake. The noise is estimated, and the default method restores.
psf: {kind: shake, size: 21, seed: 3}
