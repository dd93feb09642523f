# Liu and Lu (2017), table 2, scenario 1: noise variance 2.
psf: {kind: rational, size: 15}
noise: {kind: gaussian, sigma: 1.4142}
boundary: periodic
dtype: float32
data_range: 255
method: vancittert
params: {sigma: 7.5, interval: 85, predenoise: false}
stop: {max_iterations: 1200}
