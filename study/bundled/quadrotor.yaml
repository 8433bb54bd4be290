name: quadrotor
description: Fly a figure-eight, in a wind that may be stronger than the planner thinks.
trials: 100
environment: quadrotor
controller: {covariance: fixed, fixed_std: [2, 1, 1, 0.3], rollouts: 256, horizon: 30, temperature: 5, lambda0: 0.1}
sweep:
  plant.parameters.wind: [[2, 0, 0], [5, 0, 0], [8, 0, 0]]
