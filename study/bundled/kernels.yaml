name: kernels
description: The four diffusion kernels, on a route that visits the cells unevenly.
protocol: calibration
trials: 200
# The paper says only "goal-directed". This route shuttles between the two corners.
route: {kind: patrol, steps: 8600, waypoints: [[3.5, 3.5], [-4, -4]]}
record: {every: 50}
estimator: {visits: burn_in}
sweep:
  environment: [uav, ugv]
  kernel:
    metropolis: {estimator.kernel: metropolis}
    constant: {estimator.kernel: constant}
    gaussian: {estimator.kernel: gaussian}
    uniform: {estimator.kernel: uniform}
    # At the same beta, uniform diffuses about four times more weakly than metropolis.
    uniform x4: {estimator.kernel: uniform, estimator.beta: 0.004}
