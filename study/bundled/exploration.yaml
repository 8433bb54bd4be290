name: exploration
description: The paper's future work. Does an exploration term on top of the estimate help?
trials: 4000
environment.collisions: at_steps  # the paper's vehicles move in discrete steps
sweep:
  environment: [uav, ugv]
  exploration:
    none: {}
    floor: {controller.exploration.floor_std: 0.25}
    scale: {controller.exploration.scale: 2}
    near obstacles: {controller.exploration.obstacle_std: 0.5}
