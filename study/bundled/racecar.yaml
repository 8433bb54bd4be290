name: racecar
description: One timed lap, also on a track with less grip than the planner thinks, and with a late command.
trials: 100
environment: racecar
controller: {covariance: fixed, fixed_std: [2, 0.1], rollouts: 256, horizon: 30, temperature: 5, lambda0: 0.1}
sweep:
  plant.parameters.grip: [0.9, 0.7, 0.5]
  plant.delay: [0, 2]
