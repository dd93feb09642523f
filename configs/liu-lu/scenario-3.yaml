# Liu and Lu (2017), table 2, scenario 3: noise variance 0.308.
psf: {kind: box, size: 9}
noise: {kind: gaussian, sigma: 0.55498}
boundary: periodic
dtype: float32
data_range: 255
method: vancittert
params: {sigma: 7.5, interval: 550, predenoise: false}
stop: {max_iterations: 10000}
