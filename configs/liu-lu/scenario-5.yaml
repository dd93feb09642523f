# Liu and Lu (2017), table 2, scenario 5: noise variance 4.
psf: {kind: gaussian, sigma: 1.6, size: 25}
noise: {kind: gaussian, sigma: 2}
boundary: periodic
dtype: float32
data_range: 255
method: vancittert
params: {sigma: 7.5, interval: 50, predenoise: false}
stop: {max_iterations: 1200}
