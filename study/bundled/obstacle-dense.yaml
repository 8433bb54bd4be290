name: obstacle-dense
description: The paper's discussion. Does sampling wider than the true 0.1 avoid more obstacles?
trials: 2000
environment:
  base: uav
  collisions: at_steps  # the paper's vehicles move in discrete steps
  noise: {std: 0.1}
  # The paper omits its map. These are four staggered rows across the way to the goal.
  obstacles:
    - disc: [-3, -1.5, 0.7]
    - disc: [-1.5, -3, 0.7]
    - disc: [-3, 1, 0.7]
    - disc: [-1, -1, 0.7]
    - disc: [1, -3, 0.7]
    - disc: [-2, 3, 0.7]
    - disc: [-0.3, 1.3, 0.7]
    - disc: [1.3, -0.3, 0.7]
    - disc: [3, -2, 0.7]
    - disc: [0.5, 3.5, 0.7]
    - disc: [2, 2, 0.7]
    - disc: [3.5, 0.5, 0.7]
controller: {covariance: fixed}
sweep:
  controller.fixed_std: [0.1, 0.2, 0.3, 0.5, 0.8, 1.2]
