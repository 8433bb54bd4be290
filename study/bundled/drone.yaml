name: drone
description: Fly a 3-D point mass past two balls, in gusts that are correlated between the axes.
trials: 500
environment: drone
controller: {lambda0: 0.1, horizon: 20, exploration: {floor_std: 0.5}}
estimator: running_mean
sweep:
  controller.covariance: [adaptive, fixed, oracle]
