name: hopper
description: Predictive sampling, MPPI and DIAL on six knots, hopping in MuJoCo with equal rollouts a step.
trials: 50
environment: hopper
controller: {covariance: fixed, fixed_std: 0.7, horizon: 12, knots: 6}
sweep:
  planner:
    predictive_sampling: {controller.kind: predictive_sampling, controller.rollouts: 64}
    mppi: {controller.kind: mppi, controller.rollouts: 64, controller.control_cost: none}
    dial: {controller.kind: dial, controller.rollouts: 32, controller.iterations: 2}
