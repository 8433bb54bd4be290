"""One key of a spec: its type, its draw, and the messages for what is wrong with it."""
