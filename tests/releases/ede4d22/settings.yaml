psf: made/shake.txt
noise: {kind: gaussian, sigma: 2}
method: huber
params: {weight: 0.01}
stop: {max_iterations: 15, tolerance: 0}
dtype: float32
seed: 7
