name: sampling-std
description: The paper's discussion. Which sampling std tracks best when the true one is 0.1?
trials: 200
environment: {base: uav, obstacles: [], walls: false, goal_radius: 0, max_steps: 100, noise: {std: 0.1}}
controller: {covariance: fixed}
sweep:
  controller.rollouts: [32, 128, 512, 2048]
  controller.fixed_std: [0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 10, 20]
