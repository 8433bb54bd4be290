# The two on the same settings and in the same gusts. It needs `pip install pytorch-mppi`.
name: torch-controller
trials: 200
environment: pendulum
controller: {covariance: fixed, rollouts: 128, horizon: 15, temperature: 1}
sweep:
  library:
    mppilab: {controller.kind: mppi, controller.fixed_std: 1, controller.control_cost: importance}
    pytorch_mppi: {controller.kind: "torch_controller.py:build", controller.std: 1}
