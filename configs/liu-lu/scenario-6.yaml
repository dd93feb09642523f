# Liu and Lu (2017), table 2, scenario 6: noise variance 64.
psf: {kind: gaussian, sigma: 0.4}
noise: {kind: gaussian, sigma: 8}
boundary: periodic
dtype: float32
data_range: 255
method: vancittert
params: {sigma: 7.5, interval: 5, predenoise: true}
stop: {max_iterations: 50}
