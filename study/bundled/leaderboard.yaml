name: leaderboard
description: Every sampler at 96 rollouts a step, and ilqr, on four tasks and with the same tuning budget.
trials: 500
# Without a control cost, all of them minimise the task's own cost.
controller: {covariance: fixed, horizon: 30, control_cost: none}
tune:
  budget: 2000
  over:
    controller.exploration.scale: {log: [0.1, 30]}
    controller.temperature: {log: [0.03, 300]}
    controller.noise_correlation: {linear: [0, 0.95]}
    controller.log_std: {linear: [0, 1.2]}
    controller.smoothness_weight: {log: [0.003, 30]}
    controller.reset_threshold: {log: [0.3, 3000]}
    controller.tracking_weight: {log: [0.03, 100]}
    controller.iteration_decay: {linear: [0.1, 1]}
    controller.horizon_decay: {linear: [0.4, 1]}
    controller.elite_fraction: {log: [0.03, 0.6]}
    controller.noise_exponent: {linear: [0, 5]}
    controller.momentum: {linear: [0, 0.9]}
    controller.smoothing: {log: [0.005, 0.5]}
    controller.penalty_scale: {log: [0.001, 3]}
    controller.control_weight: {log: [0.0001, 3]}
sweep:
  task:
    forest: {environment: forest, controller.fixed_std: [0.5, 1], tune.metric: goal_rate}
    racecar: {environment: racecar, controller.fixed_std: [2, 0.1], tune: {metric: lap_time, direction: min}}
    quadrotor: {environment: quadrotor, controller.fixed_std: [2, 1, 1, 0.3], tune.metric: tracking_error}
    # Among people who walk straight, every tuned controller all but always arrives.
    crowd: {environment: crowd, plant.parameters.swerve: 1, controller.fixed_std: 1, tune.metric: goal_rate}
  planner:
    mppi: {controller: {kind: mppi, rollouts: 96}}
    log_mppi: {controller: {kind: log_mppi, rollouts: 96}}
    smooth_mppi: {controller: {kind: smooth_mppi, rollouts: 96}}
    tube_mppi: {controller: {kind: tube_mppi, rollouts: 48}}
    # These two plan on knots, as in their papers. DIAL's temperature has no unit.
    predictive_sampling: {controller: {kind: predictive_sampling, rollouts: 96, knots: 6}}
    dial:
      controller: {kind: dial, rollouts: 48, iterations: 2, knots: 6}
      tune.over.controller.temperature: {log: [0.001, 1]}
    cem: {controller: {kind: cem, rollouts: 32, iterations: 3}}
    icem: {controller: {kind: icem, rollouts: 32, iterations: 3}}
    ilqr: {controller: {kind: ilqr, iterations: 2, smoothing: 0.1}, tune.over.controller.exploration.scale: null}
  seed: [0, 1, 2, 3, 4]  # five searches, since each is partly luck
