# Hong (2010): 7×7 motion blur at 10 dB. Add --method rcls for the baseline.
psf: {kind: box, size: 7}
noise: {kind: gaussian, bsnr: 10}
boundary: periodic
dtype: float32
data_range: 255
method: hybrid
stop: {tolerance: 1e-5}
