name: delay
description: A race car whose commands act three steps late, under right and wrong guesses of that delay.
trials: 100
environment: racecar
controller: {covariance: fixed, fixed_std: [2, 0.1], rollouts: 256, horizon: 30, temperature: 5, lambda0: 0.1}
plant.delay: 3
sweep:
  controller.delay: [0, 1, 2, 3, 4, 6]
