psf: made/confocal.tif
voxel_size: [0.3, 0.1, 0.1]
noise: {kind: poisson, gain: 0.5, sigma: 1}
dtype: float32
