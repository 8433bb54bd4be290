name: gradients
description: Sampling against gradients, on a smooth task and on one with many ways to get stuck.
trials: 100
controller: {covariance: fixed, horizon: 30}
sweep:
  task:
    quadrotor: {environment: quadrotor, controller: {fixed_std: [2, 1, 1, 0.3], temperature: 5}}
    forest: {environment: forest, controller: {fixed_std: [2.5, 5], temperature: 30}}
  planner:
    mppi: {controller: {kind: mppi, rollouts: 256, control_cost: none}}
    ilqr: {controller: {kind: ilqr, smoothing: 0.03, penalty_scale: 0.01}}
