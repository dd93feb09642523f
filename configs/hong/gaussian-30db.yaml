# Hong (2010): 7×7 gaussian blur at 30 dB. Add --method rcls for the baseline.
psf: {kind: gaussian, sigma: 2.2361, size: 7}
noise: {kind: gaussian, bsnr: 30}
boundary: periodic
dtype: float32
data_range: 255
method: hybrid
stop: {tolerance: 1e-7}
