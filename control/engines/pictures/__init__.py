"""A model as a figure or a film shows it."""
