"""The parts of a controller that follows gradients."""
