"""The paths of a few trials of each point."""
