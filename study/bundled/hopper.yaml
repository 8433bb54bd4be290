name: hopper
description: Predictive sampling, MPPI and DIAL on four knots, hopping in MuJoCo with equal rollouts a step.
trials: 50
environment: hopper
controller: {covariance: fixed, fixed_std: 0.4, horizon: 16, knots: 4}
sweep:
  planner:
    predictive_sampling: {controller.kind: predictive_sampling, controller.rollouts: 64}
    mppi: {controller.kind: mppi, controller.rollouts: 64, controller.control_cost: none}
    dial: {controller.kind: dial, controller.rollouts: 32, controller.iterations: 2}
