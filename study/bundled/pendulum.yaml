name: pendulum
description: Swing a pendulum up with a motor too weak to lift it.
trials: 500
environment: pendulum
controller: {covariance: fixed, fixed_std: 1, horizon: 25, lambda0: 0}
sweep:
  controller.rollouts: [16, 128]
