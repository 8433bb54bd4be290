"""Running the trials of any kind: in which groups, and in which process."""
