"""The two engines: MuJoCo's own in C, and MJX."""
