# Liu and Lu (2017), table 2, scenario 2: noise variance 8.
psf: {kind: rational, size: 15}
noise: {kind: gaussian, sigma: 2.8284}
boundary: periodic
dtype: float32
data_range: 255
method: vancittert
params: {sigma: 7.5, interval: 25, predenoise: false}
stop: {max_iterations: 1200}
