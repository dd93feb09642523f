psf: {kind: field, path: made/field.npy}
noise: {kind: gaussian, sigma: 2}
method: wiener
dtype: float32
seed: 7
detect: false
provenance: false
nodata: -1
memory: 512M
