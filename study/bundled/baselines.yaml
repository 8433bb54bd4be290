name: baselines
description: MPPI against coloured noise, predictive sampling and the cross-entropy method.
trials: 1000
controller: {covariance: fixed, fixed_std: 0.5}
sweep:
  environment: [uav, ugv]
  planner:
    mppi: {}
    coloured: {controller.noise_correlation: 0.7}
    predictive: {controller: predictive_sampling}
    # Three iterations of 43 keep to the others' budget of 128 rollouts a step.
    cem: {controller: {kind: cem, rollouts: 43, iterations: 3}}
