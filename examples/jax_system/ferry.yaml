description: How wide a margin does a planner need if it does not know the current?
trials: 300
environment: ferry.py:build
controller: {covariance: fixed, fixed_std: 1}
plant.parameters:
  current: {uniform: [-0.6, 0.6]}  # the planner's model keeps still water
sweep:
  environment.margin: [0, 0.05, 0.1]
