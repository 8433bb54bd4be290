name: uncertain-grip
description: A race car on a track whose grip it does not know, planning with one model or with several.
trials: 100
environment: racecar
controller: {covariance: fixed, fixed_std: [2, 0.1], rollouts: 128, horizon: 30, temperature: 5, lambda0: 0.1}
plant.parameters.grip: &grip {uniform: [0.5, 1.3]}
sweep:
  planner:
    one model: {}
    mean of 8: {controller.models: {count: 8, risk: mean, parameters: {grip: *grip}}}
    worst of 8: {controller.models: {count: 8, risk: worst, parameters: {grip: *grip}}}
    lowest grip: {environment.grip: 0.5}
