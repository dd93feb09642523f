# Hong (2010): 7×7 motion blur at 20 dB. Add --method rcls for the baseline.
psf: {kind: box, size: 7}
noise: {kind: gaussian, bsnr: 20}
boundary: periodic
dtype: float32
data_range: 255
method: hybrid
stop: {tolerance: 1e-6}
