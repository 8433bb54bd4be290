name: scenario-a
description: The paper's scenario A. Target tracking over 50 episodes, learning from 4I.
protocol: learning
trials: 200
# The paper omits the task and the episode length.
environment: {base: uav, obstacles: [], walls: false, goal_radius: 0, max_steps: 100}
controller: {fixed_std: 2}
learning: {episodes: 50}
sweep:
  controller.covariance: [adaptive, fixed, oracle]
