name: crowd
description: Cross a stream of people who walk on curves, when the planner predicts straight lines.
trials: 300
environment: crowd
controller: {covariance: fixed, fixed_std: 1, rollouts: 256, horizon: 30, lambda0: 0.1}
sweep:
  plant.parameters.swerve: [0, 0.5, 1]
