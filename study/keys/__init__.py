"""One key of a spec: its type, its draw, and the words for what is wrong with it."""
