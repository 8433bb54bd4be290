name: scenario-b
description: The paper's scenario B. As scenario A, but the field ramps to half its size.
protocol: learning
trials: 200
environment:
  base: uav
  obstacles: []
  walls: false
  goal_radius: 0
  max_steps: 100
  # The paper gives only the rate, 2.2e-4 a step, which sets the ramp's length.
  noise:
    drift: {kind: ramp, start: 2000, end: 5100, to: {scale: 0.5}}
controller: {fixed_std: 2}
learning: {episodes: 80}
sweep:
  controller.covariance: [adaptive, fixed, oracle]
