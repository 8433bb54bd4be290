name: forest
description: Cross a forest that is new in each trial, as it thickens.
trials: 300
environment: forest
controller: {fixed_std: [0.5, 1], rollouts: 256, horizon: 30, lambda0: 0.1}
sweep:
  environment.tree_radius: [0.2, 0.3, 0.4]
  controller.covariance: [adaptive, fixed]
