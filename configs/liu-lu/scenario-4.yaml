# Liu and Lu (2017), table 2, scenario 4: noise variance 49.
psf: {kind: binomial, size: 5}
noise: {kind: gaussian, sigma: 7}
boundary: periodic
dtype: float32
data_range: 255
method: vancittert
params: {sigma: 7.5, interval: 10, predenoise: true}
stop: {max_iterations: 100}
