name: convergence
description: The paper's estimator on a lawnmower route, from 4I. Convergence and payoff.
protocol: calibration
trials: 400
record: {every: 1}
sweep:
  environment: [uav, ugv]
