name: cartpole
description: Swing up a pole on a cart, also when the real pole is not the planner's length.
trials: 500
environment: cartpole
controller: {covariance: fixed, fixed_std: 4, horizon: 25, lambda0: 0}
sweep:
  plant.parameters.half_length: [0.4, 0.5, 0.6, 0.7]
