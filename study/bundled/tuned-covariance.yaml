name: tuned-covariance
description: Adaptive, fixed and oracle covariance, each tuned, on maps and noise fields that are new in each trial.
trials: 4000
environment: {base: gusty, collisions: at_steps}  # the paper's vehicles move in discrete steps
tune:
  metric: goal_rate
  budget: 20000
  over:
    controller.exploration.scale: {log: [0.05, 100]}  # for `fixed`, this multiplies fixed_std
    controller.exploration.floor_std: {log: [0.03, 30]}
    controller.temperature: {log: [0.3, 3000]}
    controller.lambda0: {log: [0.003, 30]}
    estimator.initial_std: {log: [0.05, 3]}
    estimator.alpha0: {log: [0.5, 60]}
sweep:
  environment.vehicle: [uav, ugv]
  controller.covariance: [adaptive, fixed, oracle]
  seed: [0, 1, 2, 3, 4]  # five searches, since each is partly luck
