"""`mppilab import`: a file of runs from elsewhere becomes a store."""
