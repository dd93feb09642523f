# Yu et al. (2010), who give no levels of blur or noise.
psf: {kind: disk, radius: 3}
noise: {kind: gaussian, sigma: 10}
boundary: periodic
dtype: float32
data_range: 255
method: pde-lsq
