# It needs `pip install gymnasium pytorch-mppi`.
name: gym-pendulum
trials: 100
function: gym_pendulum.py:episode
sweep:
  function.horizon: [3, 15]
