# Kitchener et al. (2010), Dyn-1.
psf: {kind: box, size: 9}
noise: {kind: gaussian, bsnr: 20}
boundary: periodic
dtype: float32
data_range: 255
method: variational
params: {prior: tv, norm: l2, bound: denoised}
