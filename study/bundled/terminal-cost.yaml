name: terminal-cost
description: The paper's terminal-cost table, at fifty times its 20 episodes.
protocol: episode
trials: 1000
environment.collisions: at_steps  # the paper's vehicles move in discrete steps
sweep:
  environment: [uav, ugv]
  controller.covariance: [adaptive, fixed, oracle]
