name: running-mean
description: The running mean against the paper's rule, on its two fields, a smooth one and a drifting one.
protocol: calibration
trials: 400
sweep:
  field:
    uav: {environment: uav}
    ugv: {environment: ugv}
    smooth:
      environment.noise:
        covariance: [[0.05, 0.02], [0.02, 0.05]]
        bumps:
          - {centre: [2, 2], width: 2, covariance: [[0.6, 0.4], [0.4, 0.5]]}
          - {centre: [-2, -1], width: 1.5, covariance: [[0.2, -0.15], [-0.15, 0.3]]}
    drifting:
      environment.noise:
        drift: {kind: ramp, start: 2150, end: 4300, to: {scale: 2}}
  rule:
    diffusion: {estimator: diffusion}
    running_mean: {estimator: running_mean}
    forgetting: {estimator: {rule: running_mean, forgetting: 0.03}}
