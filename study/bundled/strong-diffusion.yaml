name: strong-diffusion
description: The paper's failing case. At beta = 0.05 the bias bound exceeds the fixed mismatch.
protocol: calibration
trials: 400
environment: uav
record: {every: 1}
sweep:
  estimator.beta: [0.001, 0.05]
