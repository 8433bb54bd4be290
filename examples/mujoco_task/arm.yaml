description: What does a load cost if the planner does not know of it?
trials: 30
environment: {base: arm.py:build, model: arm.xml}
controller:
  covariance: fixed
  fixed_std: 0.3
  rollouts: 16
  horizon: 8
  knots: 3
  temperature: 0.5
  control_cost: none
sweep:
  plant.mass_scale.forearm: [1, 2]
