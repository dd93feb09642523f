# Yu et al. (2010), who give no levels of blur or noise.
psf: {kind: motion, length: 9, angle: 30}
noise: {kind: impulse, fraction: 0.05}
boundary: periodic
dtype: float32
data_range: 255
method: pde-lsq
