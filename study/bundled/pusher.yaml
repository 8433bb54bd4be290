name: pusher
description: Predictive sampling, MPPI and DIAL on four knots, pushing a box in MuJoCo with equal rollouts a step.
trials: 50
environment: pusher
controller: {covariance: fixed, fixed_std: 0.2, horizon: 12, knots: 4}
sweep:
  planner:
    predictive_sampling: {controller.kind: predictive_sampling, controller.rollouts: 64}
    mppi: {controller.kind: mppi, controller.rollouts: 64, controller.control_cost: none}
    # Its noise decays over knots and iterations, so it starts wider to average the same.
    dial: {controller.kind: dial, controller.rollouts: 32, controller.iterations: 2, controller.fixed_std: 0.3}
