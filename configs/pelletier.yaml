# Pelletier and Cooperstock: a 5×5 Gaussian of variance 2, at 40 dB.
psf: {kind: gaussian, sigma: 1.4142, size: 5}
noise: {kind: gaussian, bsnr: 40}
boundary: periodic
dtype: float32
data_range: 255
method: huber
params: {weight: 1e-3, threshold: 10}
