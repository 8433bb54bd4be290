name: robustness
description: The uav when the plant is not what the planner assumes.
trials: 1000
sweep:
  fault:
    none: {}
    clock: {plant.parameters.dt: {uniform: [0.08, 0.12]}}
    lag: {plant.actuator_lag: 0.3}
    delay: {plant.delay: 2}
    steady wind: {environment.noise.mean: [0.3, 0]}
    heavy tails: {plant.disturbance_dof: 3}
    lasting gusts: {plant.disturbance_correlation: 0.8}
    noisy sensor: {plant.observation_std: 0.05}
  controller.covariance: [adaptive, fixed]
