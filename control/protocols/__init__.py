"""What one trial is: an episode, a calibration route or a run of episodes."""
